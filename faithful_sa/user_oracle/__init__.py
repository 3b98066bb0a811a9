"""What `approximate` does with an `Oracle` that a user wrote, in the order to read it.

The task is to find the root of the mean residual g(w) = 𝔼 T̂w − w. Unlike a model's oracle, a user's
says nothing about itself: it need not contract, be continuous in w, or have a root at all. So we
measure what we need to know before the run, and test the answer after it.

1. `adapting.py` wraps the oracle into a *plain* one, whose iterate is one tensor, which has no
   constraint, and which takes all its randomness from `rng`. No later step sees anything else. The
   wrappers are in `wrappers/`, and `constraint_scale.py` tunes the one for constraints.
2. `survey/` makes a few trial draws, and finds out whether T̂ has jumps, whether the entries of w
   act on each other, whether the draws are dependent, and whether T̂ contracts.
3. `choosing.py` picks and tunes a solver from that survey.
4. The solver runs on the loop that models use too, `solvers/sampled/stochastic_loop.py`. The usual
   choice is `StochasticNewton`, which is in `newton/`.
5. `checks/` tests the estimate on fresh draws, and says what went wrong if it fails.
6. `intervals/` turns the noise in those draws into a confidence interval.

`approximation/plan.py` calls steps 1 to 3, and `approximation/stages.py` calls steps 4 to 6.

With `data=`, the samples are the rows of a `data_set.py`. Then `from_data.py` calls the same six
steps, with one solve over all rows in place of the loop.

Every step evaluates g through a `Minibatch`, which holds some samples and gives their residuals at
any w. It is in `sampling/minibatch.py`, since the shared loop needs it too.
"""
