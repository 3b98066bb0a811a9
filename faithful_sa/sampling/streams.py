"""The random streams of `approximate`. Each use of random numbers has one of its own.

A stream of the user's seed is named by (stage, use). A run with `steps` has only stage 0, and a run
with `tol` has a stage for each longer attempt. Checkpoints store these numbers, so none may change.
"""

import numpy as np

from faithful_sa.core.noise import generator

RUN = 0  # the solver's own samples
INTERVAL = 1  # the groups of draws behind a model's confidence interval
HELD_OUT = 2  # draws on which the command measures the residual
SCATTER = 3  # a few draws that show the noise, if the engine kept none
DECODING = 4  # the seeds for estimating v, where that is a mean over continuous shocks
CHECK = 5  # the fresh draws on which a user's oracle is checked

_TUNING = 2**31  # in place of the stage, since no run has so many


def tuning_generator(number: int | None = None) -> np.random.Generator:
    """Return a generator for trial draws. Those with different numbers are independent.

    It does not depend on the user's seed, so that all runs on an oracle are tuned alike.
    """
    return generator(0, _TUNING) if number is None else generator(0, _TUNING, number)
