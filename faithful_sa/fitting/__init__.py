"""`fit`: w as a function, found by regression on T̂, and a bracket on the value.

`inputs` says what w depends on, and `bellman` has D and T̂. `train` fits w on simulated `paths`,
and `bounds` judges the fit on fresh ones.
"""
