"""A search over each whole interval. It assumes no concavity, and needs no derivatives.

`maximiser.py` looks at a lattice, and then closely around its best few peaks. `climb.py` finishes
each by Newton's method on differences, and narrows a bracket where that fails.
"""
