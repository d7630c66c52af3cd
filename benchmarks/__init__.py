"""Measurements for docs/benchmarks.md and docs/validation.md. Run them with `python -m`."""
