"""The choices at all dates of any household, by its first-order conditions.

Each date maps its prices and its w to its choices, and to the w of the date before. That map is
known exactly at one point for each date, its *anchor*. At first that is the steady state. Near the
anchor, the steady state's derivative predicts the map, which costs only sparse products.

The prediction's error is about its own size times the distance from the steady state. Where that
is too large, the conditions are solved from the prediction, for many dates in one batch, and the
result is the new anchor. The latest date of a batch has its exact w, so each batch settles at least
that one. This is Newton's method on all dates, with a derivative that is never renewed.
"""

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.economy.batches.dated import DatedModel
from faithful_sa.economy.date_slopes import Effects, SparseSlopes
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import FirstOrderConditions
from faithful_sa.program.model.points import size
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage

# The error that a prediction may have, as a share of the path's largest move. The search for the
# path's prices stops at the same share.
_TOLERANCE = 1e-6
# A date is solved whenever a price moves by this share of its largest move, whatever the prediction
# says. A derivative cannot show a price that acts only beyond some threshold.
_NOTICEABLE = 1e-3
_PRICE_ROUNDING = 1e-12  # of a price: a smaller move is none
_TRUSTED = 0.1  # a predicted w that has moved by more than this share is not worth solving at
_OUTCOMES_AT_ONCE = 2**14  # in a batch: with more, its overhead is too small to be worth saving


class ByConditions:
    """Follows one household along many paths of the same prices, each from the last one's anchors.

    Args:
        effects: those of each price at rest.

    Attributes:
        ws: each date's w on the latest path.
    """

    def __init__(
        self, dated: DatedModel, rest: Policy, slopes: SparseSlopes, effects: list[Effects]
    ) -> None:
        self._dated, self._slopes, spline = dated, slopes, dated.rest
        self._names, self._w = spline.intervals.names, rest.w.numpy()
        self._sizes = spline.sizes(rest.w.abs()).view(-1).numpy()
        levels = torch.cat([rest.best.levels[name].reshape(-1) for name in self._names]).numpy()
        self._w_by_price = np.stack([x.w.numpy() for x in effects])
        self._levels_by_price = np.stack([x.levels.numpy() for x in effects])
        self._weight_of_price = (abs(self._w_by_price) / self._sizes).max(1)
        self._at_once = max(_OUTCOMES_AT_ONCE // (size(spline.grid.cells) * spline.cost), 1)

        # The steady state may be by another method, and has its solver's error. Taking that
        # difference off every date makes a path without news stay exactly at rest.
        at_rest = self._solved(np.array([dated.periods]), self._w[None], levels[None], check=False)
        self._w_offset, self._level_offset = at_rest[0][0] - self._w, at_rest[1][0] - levels

        # The anchors, with a row for each date.
        self._prices, self._ws, self._earlier_ws, self._levels, self.ws = (
            np.tile(x, (dated.periods, 1))
            for x in (dated.levels.numpy(), self._w, self._w, levels, self._w)
        )
        self._distances = np.zeros(dated.periods)
        self._is_checked = np.zeros(dated.periods, bool)

    def choices(self, thoroughly: bool) -> Values:
        """Return each choice at each date and cell, along the dated model's present prices.

        If it works `thoroughly`, each date that has left the steady state is checked against the
        search, unless it has been before.
        """
        prices, at_rest = self._dated.table[:-1].numpy(), self._dated.levels.numpy()
        largest = abs(prices - at_rest).max(0)
        noticeable = _NOTICEABLE * largest + _PRICE_ROUNDING * abs(at_rest)
        is_due = (abs(prices - self._prices) > noticeable).any(1)
        if thoroughly:
            is_due |= (self._distances > 0) & ~self._is_checked
        tolerance = _TOLERANCE * (largest @ self._weight_of_price)
        t = len(prices) - 1
        while len(dates := self._next_batch(t, prices, is_due, tolerance)):
            t = dates[-1]
            working(f"the households at t = {t}", 1 - t / len(prices))
            self._anchor(dates, prices, thoroughly)
            is_due[dates] = False
        return self._within_their_ends(self._predicted_levels(slice(None), prices))

    def _next_batch(
        self, last: int, prices: np.ndarray, is_due: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Predict `ws` back from the date `last`, and return the next dates to solve, in order."""
        dates: list[int] = []
        for t in range(last, -1, -1):
            price_change, w_change = prices[t] - self._prices[t], self.ws[t] - self._ws[t]
            change = self._length(price_change, w_change)
            if dates and (not change <= _TRUSTED or dates[0] - t >= self._at_once):
                break
            if is_due[t] or not change * (change + self._distances[t]) <= tolerance:
                dates.append(t)
            if t > 0:
                earlier = self._earlier_ws[t] + price_change @ self._w_by_price
                self.ws[t - 1] = earlier + self._slopes.earlier(w_change) if change else earlier
        return np.array(dates[::-1], int)

    def _anchor(self, dates: np.ndarray, prices: np.ndarray, thoroughly: bool) -> None:
        """Solve these dates at their predicted w."""
        check = thoroughly and not self._is_checked[dates].all()
        start = self._predicted_levels(dates, prices)
        earlier, levels = self._solved(dates, self.ws[dates], start, check)
        self._earlier_ws[dates] = earlier - self._w_offset
        self._levels[dates] = levels - self._level_offset
        self._prices[dates], self._ws[dates] = prices[dates], self.ws[dates]
        self._is_checked[dates] |= check
        for t in dates:
            moves = prices[t] - self._dated.levels.numpy(), self.ws[t] - self._w
            self._distances[t] = self._length(*moves)

    def _solved(
        self, dates: np.ndarray, ws: np.ndarray, start: np.ndarray, check: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the w before each of these dates, and the levels at each, from a `start`."""
        dated, spline = self._dated, self._dated.spline(torch.from_numpy(dates))
        method, choices = FirstOrderConditions(spline, iterating=True), len(self._names)
        w = dated.joined(torch.from_numpy(ws), spline.layers)
        cube = dated.joined(self._on_the_cube(spline, start), choices).view(choices, -1)
        maximum = method.from_start(w, cube, thorough=check)
        if check and maximum.exceptions()[0]:
            raise NotApplicable("the search does better at some states")
        expectation = Stage(spline, method).expectation
        earlier = expectation.over_chains(expectation.of(maximum))
        levels = torch.stack([maximum.best.levels[name] for name in self._names])
        return (
            dated.by_date(earlier, spline.layers, len(dates)).numpy(),
            dated.by_date(levels, choices, len(dates)).numpy(),
        )

    def _predicted_levels(self, dates: np.ndarray | slice, prices: np.ndarray) -> np.ndarray:
        by_prices = (prices[dates] - self._prices[dates]) @ self._levels_by_price
        by_w = np.stack([self._slopes.levels @ x for x in self.ws[dates] - self._ws[dates]])
        return self._levels[dates] + by_prices + by_w

    def _length(self, price_change: np.ndarray, w_change: np.ndarray) -> float:
        """Return the size of a change at one date, as a share of w."""
        return float(
            abs(price_change) @ self._weight_of_price + (abs(w_change) / self._sizes).max()
        )

    def _by_name(self, levels: np.ndarray) -> Values:
        shape = (len(levels), len(self._names), *self._dated.rest.grid.cells.values())
        return dict(zip(self._names, torch.from_numpy(levels).view(shape).unbind(1), strict=True))

    def _on_the_cube(self, spline: Spline, levels: np.ndarray) -> Tensor:
        """Return levels by date as shares of their intervals."""
        by_name, parts = self._by_name(levels), []
        for dates, chosen in self._dated.cells(spline):
            shares = []
            for name, level in by_name.items():
                low, high = spline.period.ends_of(name, chosen)
                shares.append(((level[dates] - low) / (high - low)).nan_to_num(0.5).clamp(0, 1))
                chosen = chosen.plus({}, {name: level[dates]})
            parts.append(torch.stack(shares, 1))
        return torch.cat(parts)

    def _within_their_ends(self, levels: np.ndarray) -> Values:
        """Put back each predicted level that has passed an end of its interval."""
        by_name, spline = self._by_name(levels), self._dated.spline()
        for dates, chosen in self._dated.cells(spline):
            for name, level in by_name.items():
                low, high = spline.period.ends_of(name, chosen)
                chosen = chosen.plus({}, {name: level[dates].clamp_(low, high.maximum(low))})
        return by_name
