"""pandapower networks from `to_json`, from `to_excel` or in memory, read as plain data."""
