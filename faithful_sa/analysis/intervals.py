"""Confidence intervals for v, from samples alone.

A t-interval over a solver's replicas fails: all replicas lean the same way at a near tie, and all
keep the same trace of their start. So the interval rests on fresh draws. Their empirical problem
is solved twice, to convergence, which leaves nothing of any start:

- with every min fixed at the run's choice and every max free, its mean is at least the truth;
- with every max fixed and every min free, its mean is at most the truth.

The draws fall into independent groups, whose scatter gives the standard error. The centres come
from a few pools of groups, since a larger sample leans less.
"""

import math

import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import Decoder
from faithful_sa.sampling.tally import Empirical
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.sampled.loop import Phase, Store
from faithful_sa.solvers.sampled.sample_average import SampleAverage, solve_empirical

GROUPS = 20
_POOLS = 4  # with fewer, a pool at a near tie would scatter more than its groups suggest
# Even with fixed choices, an empirical solution is biased, by up to horizon/(4·draws) of its size.
# This many draws for each unit of the horizon keep that under a tenth of the standard error.
_DRAWS_PER_HORIZON = 500


def objection(oracle: Oracle) -> str | None:
    """Why this oracle can have no interval at any budget, if so."""
    if oracle.biased:
        return "the oracle is biased, so it would surround the wrong value. Use oracle()"
    if not isinstance(oracle, UnbiasedOracle):
        return "we cannot tell which way your own oracle leans. Use a model or a Simulator"
    if oracle.problem.decoder.bounding(oracle.start, upper=True) is None:
        return 'we cannot tell which way your own decoder leans. Use "max", "min" or taste shocks'
    return None


def least_steps(oracle: Oracle, replicas: int) -> int:
    """The shortest run whose budget gives an honest interval."""
    draws = round(_DRAWS_PER_HORIZON / (1 - oracle.beta))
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
    assert isinstance(oracle, UnbiasedOracle)
    w = w.double()
    groups = Phase(
        oracle=oracle,
        solver=SampleAverage(),
        steps=steps,
        replicas=GROUPS,
        seed=run.seed,
        stream=(run.stream[0], 1),
    )
    problem = oracle.problem
    empirical = Empirical(problem, groups.run(w, store).state, steps * oracle.batch)
    tail = miss / 2 / (w.numel() if simultaneous else 1)
    quantile = -float(scipy.special.stdtrit(GROUPS - 1, tail))
    # The groups' scatter says nothing of an outcome that none of them drew. One of probability p
    # goes unseen with probability exp(−p·draws), so allow for the largest p that might.
    unseen = -math.log(tail) / (GROUPS * steps * oracle.batch)
    spread = problem.source.spread(oracle.prepare(w), empirical.reward_range.to(w))
    allowance = unseen * spread / (1 - oracle.beta)
    sides = [side for up in (False, True) if (side := problem.decoder.bounding(w, upper=up))]

    def solved(side: Decoder, pools: int) -> tuple[Tensor, float]:
        def F(x: Tensor) -> Tensor:
            images = empirical.image(side, side.prepare(x).repeat_interleave(GROUPS // pools, 0))
            return images.unflatten(0, (pools, -1)).mean(1)

        return solve_empirical(F, w.expand(pools, *w.shape), oracle.beta, Anderson(), 1e-4)

    # A free max can hide the scatter of a risky choice, which the fixed one shows.
    scatter = torch.maximum(*(solved(side, GROUPS)[0].std(0) for side in sides))
    margin = quantile * scatter / math.sqrt(GROUPS) + allowance
    ends = []
    for sign, side in zip((-1, 1), sides, strict=True):
        centres, error = solved(side, _POOLS)
        ends.append(side.value(centres.mean(0) + sign * (margin + error)))
    # Widened to hold the estimate, the width also bounds the estimate's own error.
    v = oracle.decode(w)
    return torch.minimum(ends[0], v), torch.maximum(ends[1], v)
