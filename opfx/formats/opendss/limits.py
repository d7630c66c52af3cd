"""What the parent and the child process agree on."""

MOST_SECONDS = 30
MOST_BYTES_OF_MEMORY = 4 << 30
PLACE_MARK = "opfx at "
# The feeder is the state that its script leaves, solved once more with its controls, then frozen.
SETTLE = ("set mode=snapshot maxcontroliter=200 maxiterations=500", "solve", "set controlmode=off")
