"""Aggregate risk to first order.

In a linear economy, a value is the sum of its responses to all past innovations. So the impulse
responses in `impulses.py` give the covariances and simulations of `fluctuations.py`, and the
Gaussian density of `likelihood.py`.
"""
