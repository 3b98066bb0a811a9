"""Solving and sampling under recursive preferences. w is the certainty equivalent at each node.

`encoder` takes that, `equation` finds and encloses the fixed point, and `oracles` sample it.
"""
