"""`fit`: w as a function, found by regression on T̂, and a bracket on the value.

`fit.py` takes the same steps on both kinds of `fit_problem`, as do `result` and `storage`.

With listed choices alone, `regressors` says what w depends on, and `bellman` has D and T̂. `train`
fits w on simulated `paths`, and `bounds` judges the fit on fresh ones. With continuous choices, w's
slopes are needed too, and the package `continuous` does all of that.
"""
