"""Fitted iteration: w is regressed on T̂w, backward in time or until it converges."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.train.effort import FitBudget
from faithful_sa.fitting.train.exploration import Visit, exploration_rates, explore, scattered
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.program.model.points import Points, joined

_PATHS, _TARGETS = 1, 2  # random streams
# Periods over which a mean residual is carried in full. Beyond them, its errors set off swings.
_TRUSTED_LIFE = 50
_FEWEST_PATHS = 14  # two for each rate of exploration
# Long traces get near the fixed point fast. In the last third, shorter ones have less noise.
_LATE_TRACE = 0.8
# A target counts as ruin if it lies so many times the range between these quantiles below them.
_QUANTILES, _RUIN = (0.05, 0.95), 5


@dataclass(frozen=True)
class Training:
    """All that training needs to go on. `history` has a row for each regression so far."""

    format_version: ClassVar[int] = 1

    w: list[Regression]
    guide: list[Regression] = field(default_factory=list)  # w when this backward pass began
    history: list[dict[str, float]] = field(default_factory=list)

    def finished(self) -> "Training":
        """Return it without what only a further regression would need."""
        return replace(self, guide=[])

    def lengths(self) -> dict[str, int]:
        return {"w": len(self.w), "guide": len(self.guide)}

    def arrays(self) -> dict[str, Tensor]:
        return {
            f"{group}/{t}/{key}": x
            for group, fits in (("w", self.w), ("guide", self.guide))
            for t, fit in enumerate(fits)
            for key, x in fit.arrays().items()
        }

    @classmethod
    def restored(
        cls, blank: Regression, header: Mapping[str, Any], arrays: Mapping[str, Tensor]
    ) -> "Training":
        """Return the training that has these `arrays`, with each w in the form of `blank`."""
        by_fit: dict[tuple[str, int], dict[str, Tensor]] = defaultdict(dict)
        for name, x in arrays.items():
            group, t, key = name.split("/", 2)
            by_fit[group, int(t)][key] = x

        def fits(group: str) -> list[Regression]:
            return [blank.restored(by_fit[group, t]) for t in range(header["lengths"][group])]

        return cls(fits("w"), fits("guide"), header["history"])


def train(
    bellman: Bellman, origin: Points, budget: FitBudget, seed: int, training: Training
) -> Iterator[Training]:
    """Yield the state of the training after each regression that remains."""
    method = _iterate if bellman.model.horizon is None else _backward
    return method(bellman, origin, budget, seed, training)


def _backward(
    bellman: Bellman, origin: Points, budget: FitBudget, seed: int, training: Training
) -> Iterator[Training]:
    horizon, rows = budget.periods, budget.states
    for sweep in range(len(training.history) // horizon, budget.sweeps):
        done = len(training.history) - sweep * horizon
        guide, rng = training.guide if done else training.w, generator(seed, _PATHS, sweep)
        start = scattered(bellman, guide, origin, rows, rng)
        visits = explore(bellman, guide, start, horizon, exploration_rates(rows, sweep > 0), rng)
        samples = [_sample(visit) for visit in visits][: horizon - done]
        for t in reversed(range(horizon - done)):
            rng, points, w = generator(seed, _TARGETS, sweep, t), samples.pop(), list(training.w)
            row = {"rmse": 0.0, "mean": 0.0}
            if len(points):
                y = bellman.T_hat(w, t, points, budget.draws, rng)
                warm = t + 1 < horizon and w[t + 1].spread
                w[t], row = _regress(
                    w[t + 1 if warm else t], bellman.inputs(points), y, budget, rng
                )
            row = {"step": len(training.history) + 1, "t": t, **row}
            training = Training(w, guide, [*training.history, row])
            yield training


def _sample(visit: Visit) -> Points:
    """Return the live rows. Every third has a random choice, since the max asks about them all."""
    trial = torch.arange(len(visit.live)) % 3 == 0
    parts = visit.points.take(visit.live & ~trial), visit.trials.take(visit.live & trial)
    return joined(parts)


def _iterate(
    bellman: Bellman, origin: Points, budget: FitBudget, seed: int, training: Training
) -> Iterator[Training]:
    paths = max(budget.states // budget.periods, _FEWEST_PATHS)
    for sweep in range(len(training.history), budget.sweeps):
        rng, w = generator(seed, _TARGETS, sweep), training.w
        start = bellman.paths.begun(origin, paths, rng)
        exploration = exploration_rates(paths, sweep > 0)
        visits = list(explore(bellman, w, start, budget.periods, exploration, rng))
        fit, row = w[0], {"rmse": 0.0, "mean": 0.0}
        if any(visit.live.any() for visit in visits):
            trace = 1.0 if sweep < 2 * budget.sweeps / 3 else _LATE_TRACE
            x, y = _traced_targets(bellman, w, visits, budget.draws, trace, rng)
            fit, row = _regress(w[0], x, y, budget, rng)
        training = Training([fit], [], [*training.history, {"step": sweep + 1, **row}])
        yield training


def _traced_targets(
    bellman: Bellman,
    w: Fits,
    visits: list[Visit],
    draws: int,
    trace: float,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Return inputs and targets: T̂w, plus the discounted residuals T̂w − w further along the path.

    Those have the mean 0 at the fixed point. Away from it they make the step Newton's, so the
    number of iterations need not grow with 1/(1 − β).
    """
    live = torch.stack([visit.live for visit in visits])
    points = joined([visit.points for visit in visits]).take(live.view(-1))
    x, y = bellman.inputs(points), _floored(bellman.T_hat(w, 0, points, draws, rng))
    x = x.expand(len(y), -1)
    residual = torch.zeros(live.shape, dtype=torch.float64).masked_scatter(live, y - w[0](x))

    b = torch.stack([visit.noisy_discount for visit in visits]).nan_to_num()
    b[:-1] *= torch.stack([visit.policy_discount for visit in visits[1:]])
    b[-1] = b[-2]
    # Where a path leaves the policy or stops, what remains is guessed from the mean residual.
    decay = b[live].mean().item()
    life = 1 / (1 - decay) if decay < 1 else 0.0
    level = residual[live].mean() * min(life, max(life / 4, _TRUSTED_LIFE))
    later = b * level
    for k in reversed(range(len(visits) - 1)):
        linked = visits[k + 1].on_policy & visits[k + 1].live & (visits[k].discount > 0)
        later[k] += trace * linked * b[k] * (residual[k + 1] + later[k + 1] - level)
    y = y + later[live]
    if not bellman.inputs.chosen:
        return x, y
    some = live.view(-1) & torch.from_numpy(rng.random(live.numel()) < 0.5)
    trials = joined([visit.trials for visit in visits]).take(some)
    if not some.any():
        return x, y
    y_trials = bellman.T_hat(w, 0, trials, draws, rng) + later.view(-1)[some]
    return torch.cat([x, bellman.inputs(trials)]), torch.cat([y, y_trials])


def _floored(y: Tensor) -> Tensor:
    """Ruin only has to look bad. At its true size it would take over the squared error."""
    finite = y[y.isfinite()]
    if not len(finite):
        return y
    low, high = np.quantile(finite.numpy(), _QUANTILES)
    if high - low > 1e-9 * abs(low):
        return y.clamp(min=low - _RUIN * (high - low))
    return y.masked_fill(y == -math.inf, finite.min() - 1 - finite.abs().max())


def _regress(
    fit: Regression, x: Tensor, y: Tensor, budget: FitBudget, rng: np.random.Generator
) -> tuple[Regression, dict[str, float]]:
    x, y = x.expand(len(y), -1), _floored(y)
    if not x.isfinite().all():
        raise ValueError("A transition or a feature is not finite at a state that can be reached.")
    if not y.square().sum().isfinite():
        raise ConvergenceError("The fit diverged: its targets are not finite. Is the value finite?")
    steps = budget.steps if fit.spread else 2 * budget.steps
    fit = fit.refitted(x, y, steps, rng)
    error = (fit(x) - y).square().mean().sqrt().item()
    if not math.isfinite(error):
        raise ConvergenceError("The fit diverged: the network's output is not finite.")
    return fit, {"rmse": error, "mean": y.mean().item()}
