"""Confidence intervals for v, from samples alone.

A t-interval over a solver's replicas fails: all replicas lean the same way at a near tie, and all
keep the same trace of their start. So the interval rests on fresh draws, in independent groups.
Each group's empirical problem is solved twice, to convergence, which leaves nothing of any start:

- with every min fixed at the run's choice and every max free, its mean is at least the truth;
- with every max fixed and every min free, its mean is at most the truth.

A t-interval over the groups then bounds each mean from the side that matters.
"""

import math
from functools import partial

import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.core.transitions import TransitionOracle
from faithful_sa.solvers import tally
from faithful_sa.solvers.anderson import Anderson
from faithful_sa.solvers.sample_average import SampleAverage, solve_empirical
from faithful_sa.solvers.stochastic_loop import Phase, Store

GROUPS = 16
# Even with fixed choices, a group's solution is biased, by up to horizon/(4·draws) of its size.
# This many draws for each unit of the horizon keep that under 0.3 of the groups' standard error.
_DRAWS_PER_HORIZON = 50


def objection(oracle: Oracle) -> str | None:
    """Why this oracle can have no interval at any budget, if so."""
    if oracle.biased:
        return "the oracle is biased, so it would surround the wrong value. Use oracle()"
    if not isinstance(oracle, TransitionOracle):
        return "we cannot tell which way your own oracle leans. Use a model or a Simulator"
    if not oracle._vouched:
        return 'we cannot tell which way your own decoder leans. Use "max", "min" or taste shocks'
    return None


def least_steps(oracle: Oracle, replicas: int) -> int:
    """The shortest run whose budget gives an honest interval."""
    draws = round(GROUPS * _DRAWS_PER_HORIZON / (1 - oracle.beta))
    return math.ceil(draws / (oracle.batch * replicas))


def group_steps(steps: int, replicas: int) -> int:
    """The groups together draw as much as the run did."""
    return math.ceil(steps * replicas / GROUPS)


@torch.no_grad()
def interval(
    run: Phase, w: Tensor, *, miss: float, simultaneous: bool, store: Store | None
) -> tuple[Tensor, Tensor]:
    """Ends for v that miss with probability `miss`, given the estimate `w` of `run`."""
    oracle, steps = run.oracle, group_steps(run.steps, run.replicas)
    assert isinstance(oracle, TransitionOracle)
    w = w.double()
    groups = Phase(
        oracle=oracle,
        solver=SampleAverage(),
        steps=steps,
        replicas=GROUPS,
        seed=run.seed,
        stream=(run.stream[0], 1),
    )
    state = groups.run(w, store).state
    empirical = tally.empirical(oracle, state, steps)
    tail = miss / 2 / (w.numel() if simultaneous else 1)
    quantile = -float(scipy.special.stdtrit(GROUPS - 1, tail))
    # The groups' scatter says nothing of an outcome that none of them drew. One of probability p
    # goes unseen with probability exp(−p·draws), so allow for the largest p that might.
    unseen = -math.log(tail) / (GROUPS * steps * oracle.batch)
    allowance = unseen * oracle._spread(w, tally.reward_range(oracle, state)) / (1 - oracle.beta)
    ends = []
    for sign in (-1, 1):
        bounding = oracle._bounding(w, upper=sign > 0)
        F = partial(empirical, bounding)
        solutions, error = solve_empirical(F, state["w"], oracle.beta, Anderson(), 1e-5)
        margin = quantile * solutions.std(0) / math.sqrt(GROUPS) + allowance + error
        ends.append(bounding.decode(solutions.mean(0) + sign * margin))
    # Widened to hold the estimate, the width also bounds the estimate's own error.
    v = oracle.decode(w)
    return torch.minimum(ends[0], v), torch.maximum(ends[1], v)
