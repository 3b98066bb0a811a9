"""An economy to first order around its steady state, in the space of sequences.

Every value is a path of so many periods, so every derivative is a matrix with a row and a column
for each date (Auclert, Bardóczy, Rognlie and Straub, 2021).

1. `slopes.py` gives the derivatives of the user's relations, and `../news.py` the households'.
2. `linearisation.py` chains them, and finds the unknowns at which the conditions hold.
3. `system.py` is the dense linear system behind that, and `determinacy.py` counts its solutions.
"""
