"""`fit`: w as a function, found by regression on T̂, and a bracket on the value.

`dynamics` moves points through a period, `inputs` says what w depends on, and `bellman` has D and
T̂. `training` fits a `regression` on the states of `exploration`. `bracket` judges the fit on fresh
draws, by `primal` and `dual`.
"""
