"""A declared model on its grid: the axes, the moves between them, and the factorisation."""
