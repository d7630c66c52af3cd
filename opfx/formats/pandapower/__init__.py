"""pandapower networks saved with `to_json`, read as plain data."""
