"""Files to a feeder and back. A reader represents what its file says, or refuses it by name."""
