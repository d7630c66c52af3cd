"""What the user describes: immutable tables in physical units, checked when they are assembled."""
