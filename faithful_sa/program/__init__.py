"""`Program`: a model that is declared, and whose factorisation is found from its names.

`declaration` is what the user said, checked, and knows of no grid. `factorisation` splits the step
from one period to the next between `decoder` and `encoder`. The rest solves, samples and reports.
"""
