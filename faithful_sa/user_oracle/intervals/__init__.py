"""Step 6: confidence intervals for the root of a user's oracle. Read it in this order.

1. `residuals.py` is the interface to the noise at the estimate. It is implemented for fresh draws
   in `checks/fresh_draws.py`, and for the rows of a data set in `sandwich.py`.
2. `correction.py` finds how far that noise moves the root, which gives the interval.
3. `local_model.py` does so across the kinks of a constraint.
"""
