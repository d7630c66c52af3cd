"""Reports as text, JSON, CSV, JUnit and HTML. Nothing here computes a result."""
