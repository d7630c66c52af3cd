"""The release number, and the version of the reports' schema."""

__version__ = "0.1.0"
REPORT_SCHEMA = 1
