"""A table as checked observations, with its labels and units."""
