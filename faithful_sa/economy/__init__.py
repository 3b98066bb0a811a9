"""An economy: many households of one `Program`, and conditions on their means.

`relations` links the names, and `population` gives the means at some prices. `steady` finds the
prices by the search in `roots`. `paths` follows the economy through time, with the derivatives
from `news`. `savers` is a fast twin of `population`'s dynamics, for the commonest household.
"""
