"""Rules that use samples of the operator, their loop, and its checkpoints."""
