"""Step 4: Newton's method on the mean residual of a user's oracle. Read it in this order.

1. `jacobian.py` measures the Jacobian by differences under the same samples.
2. `root_finding.py` finds the root of one minibatch, from any start, with `line_search.py`.
3. `stochastic_newton.py` is the solver. It searches the first block of draws, and pools one Newton
   step for each later block.
4. `pooled_root.py` solves all draws at once, for a data set, a constraint or a large w. It uses
   `matrix_free.py` where the Jacobian is too large to store, and `corner.py` where T̂ jumps.
"""
