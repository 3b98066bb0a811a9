"""w as a function of the post-decision state, and the action values that follow from it.

`base.py` has the interface. A `Table` holds w on a grid, and a `Spline` adds its slopes along the
states that continuous choices move. `fit` holds w in a network, in `faithful_sa.fitting`.
"""
