"""The equation of a declared model, as the deterministic solvers take it."""
