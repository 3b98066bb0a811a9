"""Step 1: wrappers that make a user's oracle plain, so that solvers and checks need no cases.

A plain oracle has a tensor for its iterate, no constraint, and all its randomness from `rng`.
`adapting.py` applies those that are needed, from the inside out:

1. `Named` flattens an iterate that is a dict.
2. `Seeded` seeds any global generator that the oracle uses. With `data=`, `FromRows` takes its
   place, and feeds the oracle rows.
3. `Constrained` removes a constraint, once `projection_check.py` has accepted the projection.

Their base class is in `sampling/wrapper.py`, since the shared loop must see through it.
"""
