"""Simulates one long path many periods at a time, by the parareal method.

A step costs about as much for a thousand rows as for one, but each period needs the one before. So
a cheap forecast G guesses the states x of many periods, and the true step F is taken from all of
them in one batch. Periods are accepted for as long as each leads to the next one's guess. The rest
are guessed again, with the forecast's errors taken out (Lions, Maday and Turinici, 2001):

    new x[t + 1] = F(old x[t]) + G(new x[t]) − G(old x[t]).

Every accepted row comes from the true step. The forecast decides only how fast that goes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.forecast import Forecast
from faithful_sa.program.model.known_draws import KnownPath, Row
from faithful_sa.program.model.points import Points

_WINDOW = 2048  # periods that are guessed at once, so that a batch's fixed cost hardly counts
_LEAST_WINDOW = 128
_ROUNDS_AHEAD = 12  # in which the guesses of a smooth model converge
# It gives up if it needs more than these rounds, and one more for each so many accepted periods.
# A round costs about as much as stepping through that many periods one at a time.
_FREE_ROUNDS, _PERIODS_A_ROUND = 20, 10
# A state off the grid must match its guess to a share of its size that lies between these. The
# share is a multiple of the step's own rounding error, which is large if a search makes the choice.
_TIGHTEST, _LOOSEST, _ROUNDING_MULTIPLE = 1e-13, 1e-7, 10
_PROBED = 256  # rows at which that error is measured


class _Guesses(NamedTuple):
    """The endogenous states that were guessed for some periods, and the next ones by G and by F."""

    states: list[Row]
    forecasts: list[Row]
    outcomes: list[Row]


def long_path(path: KnownPath, start: Points) -> list[Points] | None:
    """Return the path's rows in batches, with their choices and their noise.

    Return None if guessing does not pay. The path must then be stepped through, which also reports
    any error that lies on the path itself, and not only at a guess.
    """
    try:
        forecast = Forecast.if_affordable(path)
        return None if forecast is None else _Parareal(path, forecast).run(start)
    except ValueError:
        return None


def _window(accepted: int, rounds: int) -> int:
    """Return how many periods to guess. Where jumps spoil the guesses, far ones would be wasted."""
    if rounds <= _ROUNDS_AHEAD:
        return _WINDOW
    return min(max(_ROUNDS_AHEAD * accepted // rounds, _LEAST_WINDOW), _WINDOW)


class _Parareal:
    def __init__(self, path: KnownPath, forecast: Forecast) -> None:
        self._path, self._forecast = path, forecast
        self._on_grid = len(path.on_grid)
        grids = [path.model.values[name].detach() for name in path.off_grid]
        self._ends = [(k, x[0].item(), x[-1].item()) for k, x in enumerate(grids, self._on_grid)]
        self._steps = torch.tensor([x.diff().mean() for x in grids], dtype=torch.float64)
        self._tolerance: float | None = None

    def run(self, start: Points) -> list[Points] | None:
        path, accepted = self._path, []
        first, rounds, earlier = 0, 0, _Guesses([], [], [])
        state = tuple(path.endogenous(start, 1)[0].tolist())
        while first < path.periods:
            rounds += 1
            if rounds > _FREE_ROUNDS + first / _PERIODS_A_ROUND:
                return None
            guesses, forecasts = self._guess(first, state, _window(first, rounds), earlier)
            periods, states = self._while_possible(first, guesses)
            decided, outcomes, going = self._step(periods, states)
            holds = going[:-1] & self._matches(periods, states, outcomes)
            count = 1 + int(holds.cumprod(0).sum())
            accepted.append(decided.take(slice(count)))
            if not going[count - 1]:
                break
            first, state = first + count, tuple(outcomes[count - 1].tolist())
            later = list(zip(*outcomes[count:].T.tolist(), strict=True))
            earlier = _Guesses(guesses[count:], forecasts[count:], later)
        return accepted

    def _guess(
        self, first: int, state: Row, window: int, earlier: _Guesses
    ) -> tuple[list[Row], list[Row]]:
        """Return guesses from this known state on, and the forecast from each.

        The `earlier` guesses begin in the same period. They correct a forecast where their states
        on the grid are the same.
        """
        guesses, forecasts, on_grid = [], [], self._on_grid
        old_states, old_forecasts, old_outcomes = earlier
        tried = len(old_outcomes)
        for k in range(min(window, self._path.periods - first)):
            guesses.append(state)
            forecasts.append(forecast := self._forecast(first + k, state))
            if k >= tried or old_states[k][:on_grid] != state[:on_grid]:
                state = forecast
                continue
            corrected = list(old_outcomes[k])
            for j, low, high in self._ends:
                outcome = corrected[j]
                if outcome != low and outcome != high:  # one at a limit stays exactly there
                    moved = outcome + (forecast[j] - old_forecasts[k][j])
                    corrected[j] = low if moved < low < outcome else moved
            state = tuple(corrected)
        return guesses, forecasts

    def _while_possible(self, first: int, guesses: list[Row]) -> tuple[Tensor, Tensor]:
        """Return the periods and the guesses as tensors, up to the first that cannot occur."""
        states = torch.from_numpy(np.array(guesses, np.float64))
        periods, possible = torch.arange(first, first + len(states)), self._path.model.possible
        if possible is None:
            return periods, states
        allowed = possible(self._path.states(periods, states)).expand(len(states))
        count = 1 + int(allowed[1:].cumprod(0).sum())
        return periods[:count], states[:count]

    def _step(self, periods: Tensor, states: Tensor) -> tuple[Points, Tensor, Tensor]:
        """Return the rows with their choices, the next endogenous states, and which rows go on."""
        path = self._path
        period = path.stepper.period
        decided, draws = path.decide(periods, states)
        going = path.stepper.goes_on(decided, draws)
        after = period.moved(decided, period.laws, draws)
        for name in after.values:
            if (after[name].isnan() & going).any():
                raise ValueError(f"The next {name} is NaN.")
        for name in period.chains:
            if not after.index[name][:-1].equal(path.exogenous[name][periods[1:]]):
                raise ValueError(f"Rounding has changed a draw of {name}.")
        return decided, path.endogenous(after, len(periods)).nan_to_num(), going

    def _matches(self, periods: Tensor, states: Tensor, outcomes: Tensor) -> Tensor:
        """Return whether each row but the last leads to the next row's guess."""
        if self._tolerance is None:
            self._tolerance = self._rounding(
                periods[:_PROBED], states[:_PROBED], outcomes[:_PROBED]
            )
        same_nodes = (states[1:] == outcomes[:-1])[:, : self._on_grid].all(1)
        return same_nodes & (self._gaps(states[1:], outcomes[:-1]) <= self._tolerance).all(1)

    def _rounding(self, periods: Tensor, states: Tensor, outcomes: Tensor) -> float:
        """Return the tolerance, from how far the step moves when its states are slightly off."""
        if not self._ends:
            return 0.0
        nudged = states.clone()
        nudged[:, self._on_grid :] += _TIGHTEST / _ROUNDING_MULTIPLE * self._sizes(states)
        error = self._gaps(self._step(periods, nudged)[1], outcomes).max().item()
        return min(max(_ROUNDING_MULTIPLE * error, _TIGHTEST), _LOOSEST)

    def _gaps(self, states: Tensor, others: Tensor) -> Tensor:
        """Return the relative distance between two sets of rows, for each state off the grid."""
        return (states - others)[:, self._on_grid :].abs() / self._sizes(others)

    def _sizes(self, states: Tensor) -> Tensor:
        return states[:, self._on_grid :].abs() + self._steps
