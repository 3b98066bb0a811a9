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
from dataclasses import replace
from functools import partial

import scipy.special
import torch
from torch import Tensor

from faithful_sa.analysis import replayed
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import ExactOracle, Oracle
from faithful_sa.sampling.operator import Operator, Pointwise
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import Decoder
from faithful_sa.sampling.tally import Empirical
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.empirical import fixed_point, pooled
from faithful_sa.solvers.sampled.loop import Phase
from faithful_sa.solvers.sampled.sample_average import SampleAverage

GROUPS = 20
_POOLS = 4  # with fewer, a pool at a near tie would scatter more than its groups suggest
# Even with fixed choices, an empirical solution is biased, by up to horizon/(4·draws) of its size.
# This many draws for each unit of the horizon keep that under a tenth of the standard error.
_DRAWS_PER_HORIZON = 500
_SOLVED_TO = 1e-8  # the relative accuracy of an empirical solution


def objection(oracle: Oracle) -> str | None:
    """Why this oracle can have no interval at any budget, if so."""
    if oracle.biased:
        return "the oracle is biased, so it would surround the wrong value. Use oracle()"
    if isinstance(oracle, ExactOracle):
        return "this oracle draws nothing. Use solve, which bounds the error"
    if not isinstance(oracle, UnbiasedOracle):
        return None
    if oracle.problem.decoder.bounding(oracle.start, upper=True) is None:
        return 'we cannot tell which way your own decoder leans. Use "max", "min" or taste shocks'
    return None


def least_steps(oracle: Oracle, replicas: int) -> int:
    """The shortest run whose budget gives an honest interval."""
    if not isinstance(oracle, Operator):  # its groups are pooled before anything is solved
        return math.ceil(_DRAWS_PER_HORIZON / replicas)
    draws = round(_DRAWS_PER_HORIZON * oracle.horizon)
    return math.ceil(draws / (oracle.batch * replicas))


def is_sure(oracle: Oracle) -> bool:
    """Whether no transition has any randomness, so that one draw says all."""
    if not isinstance(oracle, UnbiasedOracle):
        return False
    w = torch.from_numpy(generator(0).random(oracle.start.shape)).to(oracle.start)
    return not oracle.problem.source.spread(oracle.prepare(w), torch.zeros_like(w)).any()


def groups(run: Phase, engine: str) -> Phase:
    """The fresh draws for the interval of `run`: together, as many as it took."""
    steps, solver = math.ceil(run.steps * run.replicas / GROUPS), SampleAverage()
    if run.engine == "torch":
        engine = engines.choose(engine, run.oracle, solver, torch.float64, steps, GROUPS)
    else:
        engine = run.engine
    stream = (run.stream[0], 1)
    return replace(run, solver=solver, steps=steps, replicas=GROUPS, stream=stream, engine=engine)


@torch.no_grad()
def interval(
    groups: Phase, w: Tensor, *, miss: float, simultaneous: bool
) -> tuple[Tensor, Tensor] | None:
    """Ends for v that miss with probability `miss`. None if the draws make an unstable problem."""
    T, w = groups.oracle, w.double()
    if isinstance(T, Pointwise):
        return replayed.interval(T, groups, _POOLS, w, miss=miss, simultaneous=simultaneous)
    assert isinstance(T, UnbiasedOracle)
    problem, end = T.problem, groups.run(w)
    empirical = Empirical(problem, end.state, end.steps * T.batch)
    tail = miss / 2 / (w.numel() if simultaneous else 1)
    quantile = -float(scipy.special.stdtrit(GROUPS - 1, tail))
    # The groups' scatter says nothing of an outcome that none of them drew. One of probability p
    # goes unseen with probability exp(−p·draws), so allow for the largest p that might.
    unseen = -math.log(tail) / (GROUPS * end.steps * T.batch)
    # It is added to each reward, so that it counts where the best choices lead, and nowhere else.
    allowance = unseen * problem.source.spread(T.prepare(w), empirical.reward_range.to(w))
    sides = [side for up in (False, True) if (side := problem.decoder.bounding(w, upper=up))]

    def solved(side: Decoder, pools: int, extra: Tensor | float = 0.0) -> Tensor:
        image, start = (
            pooled(partial(empirical.image, side), GROUPS // pools),
            w.expand(pools, *w.shape),
        )
        return fixed_point(T, side.prepare, lambda g: image(g) + extra, start, Anderson())

    # A free max can hide the scatter of a risky choice, which the fixed one shows.
    scatter = torch.maximum(*(solved(side, GROUPS).std(0) for side in sides))
    margin = quantile * scatter / math.sqrt(GROUPS) + _SOLVED_TO * w.abs()
    lower, upper = (
        side.value(solved(side, _POOLS, sign * allowance).mean(0) + sign * margin)
        for sign, side in zip((-1, 1), sides, strict=True)
    )
    v = T.decode(w)  # which is NaN at a state that cannot occur
    if ((lower + upper).isnan() & ~v.isnan()).any():
        return None
    # Widened to hold the estimate, the width also bounds the estimate's own error.
    return torch.minimum(lower, v), torch.maximum(upper, v)
