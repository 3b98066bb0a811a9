"""Rules that use the operator itself, their loop, and `solve`."""
