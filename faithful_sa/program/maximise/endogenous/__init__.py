"""The endogenous grid method (Carroll, 2006), derived from the declaration by autograd.

Let r(x, s) be the reward in the state x, if the choice leads to the post-decision state s. For each
s on a grid, the first-order condition −∂r/∂s = β w′(s) is solved for x. The policy is linear
between those points, and v′(x) = ∂r/∂x by the envelope theorem.

A `Budget` has all that no w enters. `maximum.py` makes the choices at one w, and `check.py` tests
them against other choices. `fixed_point.py` solves an infinite horizon, from the start that
`power_law.py` gives.
"""
