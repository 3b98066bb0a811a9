"""The equation of a declared model, as the deterministic solvers take it.

A finite horizon is one loop over a `Stage`, and an infinite horizon another. The kinds of infinite
horizon differ in how they get near the fixed point, and in what can be said of the error.
"""
