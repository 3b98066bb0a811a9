"""The endogenous grid method in closed form, for a household that saves under a power utility.

This is the one special method among the maximisers. Its household has one continuous choice, which
sets the next value s of one state x. Its reward is a power or the logarithm of cash − s, and its
cash is linear in x. A few numbers then describe each period, so that a step calls none of the
user's functions. `solve` and an economy's paths share it, and so agree to rounding.

`budget` reads those numbers from the declaration, and checks them. `euler` is the step in NumPy.
`fixed_point` repeats it, `maximum` holds its choices, and `maximiser` says when it applies.
"""
