"""A confidence interval for the optimal value at the start, from draws that the fit never saw."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.groups import margin_of_error
from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.bounds import primal
from faithful_sa.fitting.bounds.dual import Hindsight
from faithful_sa.fitting.bounds.tail import longest_path, most_periods, require_finite_value
from faithful_sa.fitting.train.effort import for_bracket
from faithful_sa.program.model.points import Points

_STREAM = 3  # of random numbers, after the two that training uses
_LIFETIMES_A_PATH = 3  # the mean length of a path that `roulette` cuts
_MOST_COST = 5e6  # of one inner draw along one path of the dual: more would take many minutes
_MOST_ENTRIES = 2**21  # in a table over choices, finite states and paths
_POOR = 0.05  # an uncertainty of this share of the value earns a warning
_LEAST_SIZE = 0.1  # of w's spread, as which a value near 0 counts in that share
# Networks work in float32, so the telescoping sum cancels only to that precision.
_NETWORK_ROUNDING, _VALUE_ROUNDING = 1e-6, 1e-12


@dataclass(frozen=True)
class Bracket:
    """The numbers of a `Fit`. If it is `doubtful`, its message is issued as a warning."""

    value: float
    lower: float
    upper: float | None
    message: str
    doubtful: bool


def bracket(
    bellman: Bellman,
    w: Fits,
    origin: Points,
    *,
    lifetime: float,
    effort: float,
    confidence: float,
    seed: int,
    show: Callable[[float], None],
) -> Bracket:
    """Return the bracket of w at the `origin`. `show` is told the share of the work done."""
    if bellman.model.horizon is None:
        require_finite_value(bellman, w, origin, lifetime)
    sampler = _Sampler(bellman, w, origin, lifetime, effort, seed, show)
    reason = _why_no_dual(bellman, sampler.cost)
    samples = None if reason else sampler.sample(Hindsight(bellman))
    if samples is None:
        reason = reason or "some choices neither end the process nor are discounted"
        samples = sampler.sample(None)
    assert samples is not None
    spread = max(fit.spread for fit in w)
    return summary(samples, confidence, spread, reason, "Raise effort, or give features.")


@dataclass(frozen=True)
class _Sampler:
    """Values the fit on fresh paths, in batches that fit in memory."""

    bellman: Bellman
    w: Fits
    origin: Points
    lifetime: float
    effort: float
    seed: int
    show: Callable[[float], None]

    @property
    def length(self) -> float:
        """The mean number of periods in a path."""
        return self.bellman.model.horizon or _LIFETIMES_A_PATH * self.lifetime

    @property
    def cost(self) -> float:
        """The work of one inner draw along a whole path."""
        return self.length * self.bellman.cost

    def sample(self, dual: Hindsight | None) -> Tensor | None:
        """Return a column for each path: D w at the start, the policy's value, and any dual bound.

        It is None if the dual's paths do not end.
        """
        bellman, w, horizon = self.bellman, self.w, self.bellman.model.horizon
        size = 1 if dual is None else dual.size
        paths, draws = for_bracket(bellman, self.cost * size, self.effort, dual is not None)
        batches = math.ceil(paths * max(size * bellman.choices.count, self.length) / _MOST_ENTRIES)
        rows, periods = math.ceil(paths / batches), horizon or most_periods(self.lifetime)
        tick = ticker(self.show, batches * (horizon or longest_path(self.lifetime, rows)))
        parts = []
        for batch in range(batches):
            rng = generator(self.seed, _STREAM, batch)
            fitted = bellman.v_averaged(w, 0, self.origin.expanded((rows,)), draws, rng)
            points = bellman.paths.begun(self.origin, rows, rng)
            found: tuple[Tensor, ...] | None
            if dual is None:
                found = (primal.corrections(bellman, w, points, draws, periods, rng, tick),)
            else:
                found = dual.corrections(w, points, draws, periods, rng, tick)
            if found is None:
                return None
            parts.append(fitted + torch.stack([torch.zeros_like(fitted), *found]))
        return torch.cat(parts, 1)


def ticker(show: Callable[[float], None], total: float) -> Callable[[], None]:
    """Return a function that shows one more of about `total` steps as done, at each call."""
    steps = itertools.count(1)
    return lambda: show(min(next(steps) / total, 1))


def _why_no_dual(bellman: Bellman, cost: float) -> str:
    """Return why there can be no upper end, or "" if there can."""
    if moved := [repr(name) for name in bellman.paths.steered if name not in bellman.model.values]:
        return f"choices move the continuous state {' and '.join(moved)}"
    steered = set(bellman.paths.steered)
    for name in bellman.model.shocks:
        if steered & bellman.model.behind([name]):
            return f"choices move a state that the weights of {name!r} depend on"
    if (size := Hindsight(bellman).size) > 1 and size * cost > _MOST_COST:
        return f"choices move finite states with {size:,} values, too many to search in hindsight"
    return ""


def summary(samples: Tensor, confidence: float, spread: float, reason: str, remedy: str) -> Bracket:
    """Return the bracket from a column of samples for each path, as `_Sampler` gives them.

    Args:
        spread: the typical change in w, which says what is small where the value is near 0.
        reason: why there is no upper end, or "" if there is one.
        remedy: the advice for a poor fit.
    """
    if not samples.square().sum().isfinite():
        raise ConvergenceError(
            "The fit has no finite value: on fresh paths, a state had no feasible choice, or a "
            "reward, a transition or the network gave NaN or an infinity."
        )
    means = samples.mean(1).tolist()
    rounding = _NETWORK_ROUNDING * spread + _VALUE_ROUNDING * abs(means[1])
    margins = (margin_of_error(samples.T, (1 - confidence) / 2) + rounding).tolist()
    fitted, value = means[:2]
    lower, upper = value - margins[1], None if reason else means[2] + margins[2]
    uncertainty = abs(fitted - value) + margins[1] if upper is None else upper - lower
    doubtful = uncertainty > _POOR * max(abs(value), _LEAST_SIZE * spread)
    notes = []
    if doubtful:
        sign = "the bracket is wide"
        if upper is None:
            sign = f"it expects {fitted:.6g}, and its policy earns {value:.6g} ± {margins[1]:.2g}"
        notes.append(f"The fit is poor: {sign}. {remedy}")
    if reason:
        notes.append(
            f"There is no upper end, since {reason}. lower is from the policy's own value."
        )
    return Bracket(value, lower, upper, " ".join(notes) or "Completed.", doubtful)
