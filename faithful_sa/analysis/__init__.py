"""Checks of the theory, the exact bias, the statistical limit and confidence intervals."""
