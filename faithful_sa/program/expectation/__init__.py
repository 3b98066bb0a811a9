"""E: the mean of the next period's value, over shocks, noise and Markov states.

`base.py` has the interface. `summed.py` and `slopes.py` sum over all outcomes, and `drawn.py` takes
the mean of a `sampler.py`'s draws. Under recursive preferences the mean is a certainty equivalent.
"""
