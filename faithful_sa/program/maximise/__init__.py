"""The ways to find the best choices at a given w.

`base.py` has the interface, and `selection.py` the list of methods in the order that they are
tried. Listed choices are enumerated. Continuous ones are found by the endogenous grid method where
that applies, and otherwise by a search.
"""
