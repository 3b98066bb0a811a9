"""The ways to find the best choices at a given w.

`base.py` has the interface, and `selection.py` the list of methods in the order that they are
tried. Listed choices are enumerated. Continuous ones solve their first-order conditions, in closed
form under a power utility. A search checks those, and takes over where they fail.
"""
