"""Step 2: finds out what an oracle is like, from a few trial draws.

Begin with `survey.py`. It calls the tests in `side_effects.py`, `jumps.py` and `separability.py`.
"""
