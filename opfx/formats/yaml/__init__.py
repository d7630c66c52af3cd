"""The opfx feeder file."""
