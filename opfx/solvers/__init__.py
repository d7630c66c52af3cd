"""The numerical solvers, and the checks on what they return."""
