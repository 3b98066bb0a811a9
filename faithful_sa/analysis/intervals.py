"""Confidence intervals for v, from samples alone.

A t-interval over a solver's replicas fails: all replicas share one bias at a near tie, and all
keep the same trace of their start. So the interval rests on fresh draws. Their empirical problem
is solved twice, to convergence, which leaves nothing of any start:

- with every min fixed at the run's choice and every max free, its mean is at least the truth;
- with every max fixed and every min free, its mean is at most the truth.

The draws fall into independent groups, whose scatter gives the standard error. The centres come
from a few pools of groups, since a larger sample is less biased.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from faithful_sa.analysis.replayed import Replayed
from faithful_sa.core.groups import holding, margin_of_error
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import ExactOracle, Oracle
from faithful_sa.sampling import streams
from faithful_sa.sampling.operator import Operator, Pointwise
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import NodeDecoder
from faithful_sa.sampling.tally import Empirical
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.empirical import fixed_point, pooled
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.stochastic_loop import Phase

GROUPS = 20
_POOLS = 4  # with fewer, a pool at a near tie would scatter more than its groups suggest
# Even with fixed choices, an empirical solution is biased, by up to horizon/(4·draws) of its size.
# This many draws for each unit of the horizon keep that under a tenth of the standard error.
_DRAWS_PER_HORIZON = 500
_SOLVED_TO = 1e-8  # the relative accuracy of an empirical solution


def objection(oracle: Oracle) -> str | None:
    """Return why this oracle can have no confidence interval at any budget, or None if it can."""
    if oracle.biased:
        return "the oracle is biased, so it would surround the wrong value. Use oracle()"
    if isinstance(oracle, ExactOracle):
        return "this oracle draws nothing. Use solve, which bounds the error"
    if not isinstance(oracle, UnbiasedOracle):
        return None
    if oracle.problem.decoder.bounding(oracle.start, upper=True) is None:
        return 'your own decoder has a bias of unknown sign. Use "max", "min" or taste shocks'
    return None


def least_steps(oracle: Oracle, replicas: int) -> int:
    """Return the fewest steps that give an honest confidence interval."""
    if not isinstance(oracle, Operator):  # its groups are pooled before anything is solved
        return math.ceil(_DRAWS_PER_HORIZON / replicas)
    draws = round(_DRAWS_PER_HORIZON * oracle.horizon)
    return math.ceil(draws / (oracle.batch * replicas))


def is_deterministic(oracle: Oracle) -> bool:
    """Return whether no transition has any randomness, so that one draw says all."""
    if not isinstance(oracle, UnbiasedOracle):
        return False
    w = torch.from_numpy(generator(0).random(oracle.start.shape)).to(oracle.start)
    return not oracle.problem.source.spread(oracle.prepare(w), torch.zeros_like(w)).any()


def groups(run: Phase, engine: str) -> Phase:
    """Return the phase that makes the interval's fresh draws: in all, as many as `run` took."""
    steps, solver = math.ceil(run.steps * run.replicas / GROUPS), SampleAverage()
    if run.engine == "torch":
        engine = engines.choose(engine, run.oracle, solver, torch.float64, steps, GROUPS)
    else:
        engine = run.engine
    stream = (run.stream[0], streams.INTERVAL)
    return replace(run, solver=solver, steps=steps, replicas=GROUPS, stream=stream, engine=engine)


@torch.no_grad()
def interval(
    groups: Phase, w: Tensor, *, miss: float, simultaneous: bool
) -> tuple[Tensor, Tensor] | None:
    """Return the ends of a confidence interval for v, or None if the draws' problem is unstable.

    The interval misses with probability `miss`, in each entry or, if `simultaneous`, in any. `w` is
    the run's estimate, whose choices are the ones that are held fixed.
    """
    T, w = groups.oracle, w.double()
    assert isinstance(T, Pointwise | UnbiasedOracle)
    draws = Replayed(T, groups, w) if isinstance(T, Pointwise) else _Tallied(T, groups, w)
    tail_of_w, tail_of_v = _tails(T, w, miss, simultaneous)
    # The groups' scatter says nothing of an outcome that none of them drew. One of probability p
    # goes unseen with probability exp(−p·draws), so allow for the largest p that might.
    unseen = -math.log(tail_of_w) / (GROUPS * groups.steps * T.batch)
    # It is added to each reward, so that it counts where the best choices lead, and nowhere else.
    allowance = unseen * draws.spread

    low, by_group = draws.low(_POOLS, allowance)
    margin = margin_of_error(by_group, tail_of_w)
    high, by_group = draws.high(_POOLS, allowance, margin)
    # A free max can hide the scatter of a risky choice, which the fixed one shows.
    margin = margin.maximum(margin_of_error(by_group, tail_of_w)) + _SOLVED_TO * w.abs()
    if (ends := draws.decoded(low - margin, high + margin, tail_of_v)) is None:
        return None
    v = T.decode(w)  # which is NaN at a state that cannot occur
    lower, upper = ends
    if ((lower + upper).isnan() & ~v.isnan()).any():
        return None
    return holding(v, lower, upper)


def _tails(T: Operator, w: Tensor, miss: float, simultaneous: bool) -> tuple[float, float]:
    """Return the chance that one end of one entry may miss: for w, and for decoding it into v."""
    tail = miss / 2
    if isinstance(T, Pointwise) and T.decodes_by_drawing:
        tail /= 2  # v is itself a mean over draws, whose error takes the other half
    if not simultaneous:
        return tail, tail
    return tail / w.numel(), tail / max(T.size_of_v, 1)


class _Tallied:
    """The groups' draws, counted by next node. It has the same members as `Replayed`."""

    def __init__(self, T: UnbiasedOracle, groups: Phase, w: Tensor) -> None:
        problem, end = T.problem, groups.run(w)
        self._T, self._w, self._empirical = T, w, Empirical(problem, end.state, end.steps * T.batch)
        below = problem.decoder.bounding(w, upper=False)
        above = problem.decoder.bounding(w, upper=True)
        assert below is not None  # or `objection` would have refused the oracle
        assert above is not None
        self._below, self._above = below, above
        self.spread = problem.source.spread(T.prepare(w), self._empirical.reward_range.to(w))

    def low(self, pools: int, allowance: Tensor) -> tuple[Tensor, Tensor]:
        """Return a w that is at most the truth on average, and each group's own solution."""
        side = self._below
        return self._solved(side, pools, -allowance).mean(0), self._solved(side, GROUPS)

    def high(self, pools: int, allowance: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same from above. It is solved in full, whatever the `margin` of error."""
        side = self._above
        return self._solved(side, pools, allowance).mean(0), self._solved(side, GROUPS)

    def decoded(self, low: Tensor, high: Tensor, tail: float) -> tuple[Tensor, Tensor]:
        """Return the ends for v that follow from these ends for w."""
        return self._below.value(low), self._above.value(high)

    def _solved(self, side: NodeDecoder, pools: int, extra: Tensor | float = 0.0) -> Tensor:
        """Return the fixed point of each pool of groups, with `extra` added to its rewards."""
        image = pooled(partial(self._empirical.image, side), GROUPS // pools)
        start = self._w.expand(pools, *self._w.shape)
        return fixed_point(self._T, side.prepare, lambda g: image(g) + extra, start, Anderson())
