"""The command line. Commands import what they need when they run, so `--help` is instant."""

from opfx.cli.commands import main

__all__ = ["main"]
