"""An economy: many households of one `Program`, and conditions on their means.

`relations` links the names, and `population` gives the means at some prices. `steady` finds the
prices, by the methods in `search/` and the evaluations in `trials`. `news` gives the households'
Jacobians, and `linear/` chains them into the economy's. On those, `foresight` builds transition
paths, and `cycles/` builds aggregate risk.

`dynamics` follows the households along given prices, with the help of `batches/`. `history` keeps
them for cross-sections.
"""
