"""Solves (I − J) d = r, for Newton steps and for gradients."""
