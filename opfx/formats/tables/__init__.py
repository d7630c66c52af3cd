"""What the tabular formats share: grids of text, typed cells, numbers and times."""
