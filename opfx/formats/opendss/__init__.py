"""OpenDSS scripts. A script is a program, so it is never handed to the engine as it stands.

In a child process, `script` follows the files and resolves each command, `allowed` says what may
pass, `engine` runs that, and `circuit` copies the result into arrays. `reader` is the parent.
"""
