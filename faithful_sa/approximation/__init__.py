"""`approximate`, which joins a solver, a confidence interval and a checkpoint.

Read `approximate.py`, then `plan.py` for what is decided before the run, and `stages.py` for the
run. `identity.py` matches a run to its checkpoint, and `observer.py` calls the user's callback.
"""
