"""Choices from an `Interval`. w then holds the expected value at each node, and its slopes.

`problem` gives action values between the nodes. `searched` maximises them in general, and
`endogenous` does so faster where the declaration allows. `equation` finds the fixed point.
"""
