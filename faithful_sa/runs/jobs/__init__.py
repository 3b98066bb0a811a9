"""The work of a run: methods on one model, or a study."""
