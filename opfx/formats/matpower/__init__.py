"""MATPOWER case files, format version 2."""
