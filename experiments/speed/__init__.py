"""The problems and contenders of `python -m experiments.benchmark`."""
