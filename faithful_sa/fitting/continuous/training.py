"""Fitted iteration on w's level and slope, backward in time or until it converges.

Each pass simulates paths under the last w, and regresses w on T̂w along them. Rough passes are
cheap, and find where the paths go. Once w has settled, fine passes make it accurate there.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.noise import generator
from faithful_sa.fitting.continuous.bellman import Decisions, SlopedBellman
from faithful_sa.fitting.continuous.effort import Pass, Schedule
from faithful_sa.fitting.continuous.first_paths import RulesOfThumb
from faithful_sa.fitting.continuous.guess import Guess
from faithful_sa.fitting.continuous.maximiser import PeriodFit
from faithful_sa.fitting.continuous.network import Network
from faithful_sa.fitting.continuous.progress import Progress
from faithful_sa.fitting.continuous.refit import Diagnostics, Refit
from faithful_sa.fitting.continuous.walks import Visit, exploring, walk
from faithful_sa.fitting.fit_problem import Show
from faithful_sa.program.model.points import Points, joined

_STREAM = 1  # of random numbers
_START_ROWS = 64  # over which the history's value averages any shocks that the start leaves out
_SCATTERED = 4  # one path in so many starts a finite horizon where others went in its first quarter
_REMEMBERED = 0.35  # the share of a rough pass's states that it takes from the pass before
_POOL = 4  # times a regression's rows are kept, for the fine passes to draw from
_LIFETIMES_AHEAD = 4  # for which a change in w is followed: 98% of the discount has then gone
# A pass is a setback if its Euler error is so many times the last one's, and is not small. It is
# undone. Later steps are shorter by that factor, and so more like plain iteration, which is safe.
_SETBACK, _SMALL_ERROR = 4, 0.02
_DIVERGED = 1.0  # a change in w's slopes, by the last pass, from which the fit is refused

_Outcome = tuple[list[PeriodFit], list[Diagnostics], Points]  # with the states for the next pass


class Trainer:
    """Runs the passes of one fit."""

    def __init__(
        self, bellman: SlopedBellman, origin: Points, rules: RulesOfThumb, effort: float, show: Show
    ) -> None:
        self._bellman, self._origin, self._rules, self._show = bellman, origin, rules, show
        self._schedule = Schedule(bellman, rules.lifetime, effort)
        guess = Guess.constant(rules.cube[0].expand(bellman.choices.count, -1))
        self._blank = PeriodFit(Network.constant(), guess)

    def run(self, progress: Progress, seed: int) -> Iterator[Progress]:
        """Yield the progress after each pass that remains."""
        while (plan := self._schedule.after(progress.history)) is not None:
            done = len(progress.history)
            self._report(plan, done)
            rng = generator(seed, _STREAM, done)
            refit = Refit(self._bellman, plan, self._periods_ahead(progress.history), rng)
            if self._bellman.model.horizon is not None:
                w, diagnostics, states = self._backward(progress, plan, refit, rng)
            elif progress.w:
                w, diagnostics, states = self._iterated(progress, plan, refit, rng)
            else:
                w, diagnostics, states = self._first_value(plan, refit, rng)
            row = {"step": done + 1, **self._summary(w, diagnostics)}
            progress = self._advanced(progress, w, states, row)
            yield progress
        if self._bellman.model.horizon is None and progress.history[-1]["change"] > _DIVERGED:
            raise ConvergenceError(
                f"The fit diverged: after {len(progress.history)} passes, w's slopes still changed "
                f"by {progress.history[-1]['change']:.0%}. Is the value finite?"
            )

    def _advanced(
        self, progress: Progress, w: list[PeriodFit], states: Points, row: dict[str, float]
    ) -> Progress:
        """Return the progress after a pass. If that pass found the last w much worse, go back."""
        history = [*progress.history, row]
        if self._bellman.model.horizon is not None:
            # With a horizon, a pass's error is that of its own w, so this very pass is undone.
            if any(_is_setback(old, row) for old in progress.history):
                return Progress(progress.w, progress.states, history)
            return Progress(w, states, history)
        if progress.earlier and _is_setback(*history[-2:]):
            return Progress(progress.earlier, progress.states, history)
        return Progress(w, states, history, progress.w)

    def _backward(
        self, progress: Progress, plan: Pass, refit: Refit, rng: np.random.Generator
    ) -> _Outcome:
        """Simulate the whole horizon, and fit each period's w from the last to the first."""
        bellman, horizon = self._bellman, plan.periods
        start, scattered = self._start(plan, rng), 0
        # Where a path has wandered to may not be possible at the start.
        if progress.states is not None and bellman.model.possible is None:
            others = _some(progress.states, plan.paths // _SCATTERED, rng)
            start, scattered = joined([others, start.take(slice(len(others), None))]), len(others)
        if progress.w:
            decide = exploring(bellman, progress.w, plan.boldness, rng)
        else:
            decide = self._rules.rule(bellman, plan.paths, rng)
        moves = [visit.move for visit in walk(bellman, decide, start, horizon, rng)]

        w, diagnostics = list(progress.w) or [self._blank] * horizon, []
        for t in reversed(range(horizon)):
            self._report(plan, len(progress.history) + (horizon - 1 - t) / horizon)
            decisions, live = moves[t]
            network, found = refit.on_T_hat(w, t, decisions.take(live))
            guess = w[t if progress.w else min(t + 1, horizon - 1)].guess
            w[t] = refit.with_guess(network, guess, decisions.states)
            diagnostics.append(found)

        early = moves[: max(horizon // _SCATTERED, 2) + 1]
        states = joined([move.decisions.states.take(slice(scattered, None)) for move in early])
        states = _some(states, plan.paths, rng)
        return w, diagnostics, states.plus({"t": torch.zeros(len(states), dtype=torch.int64)})

    def _first_value(self, plan: Pass, refit: Refit, rng: np.random.Generator) -> _Outcome:
        """Fit w to the value of the best rule of thumb, at states that the better rules reach."""
        bellman, start = self._bellman, self._start(plan, rng)
        decide = self._rules.rule(bellman, plan.paths, rng)
        moves = [v.move for v in walk(bellman, decide, start, plan.periods, rng, restart=start)]
        decisions = Decisions.joined([move.decisions for move in moves])
        live = torch.cat([move.live for move in moves]).nonzero()[:, 0]
        rows = decisions.take(live[torch.from_numpy(rng.permutation(len(live))[: plan.rows])])
        network, found = refit.on_policy(self._blank, self._rules.policy(bellman), rows)
        states = _some(decisions.states, plan.rows, rng)
        return [refit.with_guess(network, self._blank.guess, states)], [found], states

    def _iterated(
        self, progress: Progress, plan: Pass, refit: Refit, rng: np.random.Generator
    ) -> _Outcome:
        """Fit w once more. Rough passes walk by the guess, and fine ones share one exact walk."""
        assert progress.states is not None
        bellman, w, pool = self._bellman, progress.w, progress.states
        if plan.fine <= 1:
            start = self._start(plan, rng)
            decide = exploring(bellman, w, plan.boldness if plan.fine else None, rng, leashed=True)
            visited = _states_of(walk(bellman, decide, start, plan.periods, rng, restart=start))
            if plan.fine:
                pool = self._spread_out(visited, _POOL * plan.rows, rng)
            else:  # one poor pass must not make the fit forget where the paths were
                old = _some(pool, int(_REMEMBERED * plan.rows), rng)
                pool = joined([self._spread_out(visited, plan.rows - len(old), rng), old])
        states = _some(pool, plan.rows, rng)
        decisions, live = exploring(bellman, w, plan.boldness, rng)(0, states)
        network, found = refit.on_T_hat(w, 0, decisions.take(live))
        return [refit.with_guess(network, w[0].guess, states)], [found], pool

    def _start(self, plan: Pass, rng: np.random.Generator) -> Points:
        return self._bellman.paths.begun(self._origin, plan.paths, rng)

    def _spread_out(self, states: Points, most: int, rng: np.random.Generator) -> Points:
        """Return at most so many of the states. Those far from the mean are kept more often."""
        x = self._bellman.continuous_states(states)
        distance = ((x - x.mean(0)) / x.std(0)).nan_to_num(0, 0, 0).square().mean(1).nan_to_num()
        arrivals = torch.from_numpy(rng.exponential(size=len(x))) / (1 + distance)
        return states.take(arrivals.argsort()[:most])

    def _periods_ahead(self, history: Sequence[dict[str, float]]) -> int:
        setbacks = sum(_is_setback(old, new) for old, new in pairwise(history))
        return math.ceil(_LIFETIMES_AHEAD * self._rules.lifetime / _SETBACK**setbacks)

    def _summary(self, w: list[PeriodFit], diagnostics: list[Diagnostics]) -> dict[str, float]:
        """Return a pass's row of the history, with means over its periods."""
        start = self._bellman.paths.begun(self._origin, _START_ROWS, generator(0))
        value = self._bellman.v_averaged(w, 0, start, 1, generator(0)).mean().item()
        means = torch.tensor(diagnostics, dtype=torch.float64).nanmean(0).tolist()
        return {"value": value, **Diagnostics(*means)._asdict()}

    def _report(self, plan: Pass, passes: float) -> None:
        kind = "fine" if plan.fine else "rough"
        self._show(f"pass {int(passes) + 1}, {kind}", self._schedule.share_done(plan, passes))


def _is_setback(old: dict[str, float], new: dict[str, float]) -> bool:
    return new["euler_error"] > max(_SETBACK * old["euler_error"], _SMALL_ERROR)


def _states_of(visits: Iterable[Visit]) -> Points:
    return joined([visit.move.decisions.states for visit in visits])


def _some(states: Points, most: int, rng: np.random.Generator) -> Points:
    """Return at most so many of the states, at random."""
    return states.take(torch.from_numpy(rng.permutation(len(states))[:most]))
