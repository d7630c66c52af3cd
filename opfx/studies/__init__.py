"""Short recipes over the parts below: one module for each thing that a user can ask."""
