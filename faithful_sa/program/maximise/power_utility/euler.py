"""One step of the endogenous grid method (Carroll, 2006), in NumPy.

Saving s out of cash m has the marginal cost k·(m − s)^e. If s is a knot, the Euler equation gives
the m at which it is chosen. Between those endogenous points, s is linear in m.

A table has a column for each knot, and a *line* for each value of the other states and the shocks.
A table of w or V has no shocks, so its lines are called *node lines*.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from faithful_sa.program.maximise.base import NotApplicable


class Terms(NamedTuple):
    """The numbers that describe a period. Each has an axis of lines, and then one of length 1.

    Attributes:
        low: the least s.
        intercept, slope: cash is intercept + slope · x.
        height, power: k and e. If all lines share e, it is one number.
        chance: that of each line's shocks, given its node.
        successor, discount: on a first axis, the node lines of w that a line reads, and their
            weights.
    """

    low: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    height: np.ndarray
    power: np.ndarray | float
    chance: np.ndarray
    successor: np.ndarray
    discount: np.ndarray

    def split(self, outer: int, parts: int, node_lines: int) -> list["Terms"]:
        """Return the terms at each value of an axis that no move changes, such as the period.

        Args:
            outer, parts: the lengths of the axes before it together, and its own.
            node_lines: the length of the nodes' axes after it together, without the state's.
        """

        def by_part(x: np.ndarray) -> np.ndarray:
            """The lines are on the last axis but one."""
            shaped = x.reshape(*x.shape[:-2], outer, parts, -1)
            return np.moveaxis(shaped, -2, 0).reshape(parts, *x.shape[:-2], -1, 1)

        block, within = np.divmod(self.successor, node_lines)
        whole = self._replace(successor=block // parts * node_lines + within)
        columns = [[x] * parts if isinstance(x, float) else by_part(x) for x in whole]
        return [Terms(*part) for part in zip(*columns, strict=True)]

    def cash(self, x: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * x


class Located(NamedTuple):
    """Where some amounts of cash lie among the endogenous points, and what is saved there.

    Attributes:
        below: the number of the knot at the point below.
        place: that point's place in the flat table.
        share: the weight of the point above.
        is_free: whether the Euler equation holds, so that s is above its limit.
    """

    s: np.ndarray
    below: np.ndarray
    place: np.ndarray
    share: np.ndarray
    is_free: np.ndarray


class EulerStep:
    """The choices of one period, from the slopes of w. It raises `NotApplicable` if it has none.

    Attributes:
        is_last: for each line, whether nothing follows it, so that the least is saved.
        marginal_value: the discounted slope of w where each knot is saved, or 1 on a last line.
        spent, points: the consumption and the cash at which each knot is saved.
    """

    @np.errstate(all="ignore")
    def __init__(self, terms: Terms, knots: np.ndarray, w_slopes: np.ndarray) -> None:
        self.terms, self.knots, self._w_slopes = terms, knots, w_slopes
        parts = terms.discount * w_slopes[terms.successor[..., 0]]
        value = parts[0] if len(parts) == 1 else parts.sum(0)
        self.is_last = value[:, :1] == 0
        self._has_last = self.is_last.any()
        if self._has_last:
            self.is_last = ~value.any(1, keepdims=True)
            value = value + self.is_last
        self.marginal_value = value
        # NumPy has fast loops for the powers ½, 1 and 2, but not for their negatives.
        self.spent = (terms.height / value) ** (-1 / terms.power)
        self.points = self.spent + knots
        if not (value.min() > 0 and self.points[:, -1].max() < np.inf):
            raise NotApplicable("saving more is not always worth something")
        if not (self.points[:, 1:] > self.points[:, :-1]).all():
            raise NotApplicable("the value of saving is not concave")

    def located(self, cash: np.ndarray, line: np.ndarray | None = None) -> Located:
        """Return the choices at a table of cash, or at entries that each have their own `line`."""
        points, knots, lines = self.points, self.knots, np.arange(len(self.points))[:, None]

        def of_line(column: np.ndarray) -> np.ndarray:
            return column if line is None else column[line, 0]

        # The lines are laid end to end, so that one search serves them all.
        shifts = 2 * (points[:, -1].max() - points[:, 0].min()) * lines
        inside = np.minimum(np.maximum(cash, of_line(points[:, :1])), of_line(points[:, -2:-1]))
        inside += of_line(shifts)
        places = np.arange(points.size, dtype=float)
        place = np.interp(inside, (points + shifts).ravel(), places).astype(np.intp)
        below, left = place - of_line(len(knots) * lines), points.take(place)
        share = (cash - left) / (points.ravel()[1:].take(place) - left)
        s = knots.take(below) + share * (knots[1:] - knots[:-1]).take(below)
        low = of_line(self.terms.low)
        s = np.maximum(s, low)
        if self._has_last:
            s = np.where(of_line(self.is_last), low, s)
        return Located(s, below, place, share, s > low)

    @cached_property
    def at_knots(self) -> Located:
        """The choices where the state is at each knot."""
        return self.located(self._cash)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The slope of v at each knot, by the envelope theorem."""
        terms = self.terms
        return terms.slope * terms.height / self._consumption**-terms.power

    def node_slopes(self) -> np.ndarray:
        """Return the slopes of V, which are their means over the shocks."""
        if len(self.slopes) == len(self._w_slopes):
            return self.slopes
        return (self.terms.chance * self.slopes).reshape(self._by_node).sum(1)

    def saving_rate(self, located: Located) -> np.ndarray:
        """Return the derivative of s in cash."""
        width = self.points.take(located.place + 1) - self.points.take(located.place)
        return np.diff(self.knots).take(located.below) / width * located.is_free

    def marginal_value_at(self, s: np.ndarray, line: np.ndarray) -> np.ndarray:
        """Return the discounted slope of w at each s, by linear interpolation."""
        position = np.interp(s, self.knots, np.arange(len(self.knots))) + line * len(self.knots)
        values = (self.marginal_value * ~self.is_last).ravel()
        return np.interp(position, np.arange(len(values)), values)

    def savings_derivative(
        self, located: Located, factor: np.ndarray | float = 1.0, by_node: bool = False
    ) -> scipy.sparse.csr_array:
        """Return the derivative of a table of s in the flat slopes of w, times a `factor`.

        Each s moves with the two endogenous points around it. `by_node` adds up over the shocks.
        """
        terms, count = self.terms, len(self.knots)
        point_by_value = self.spent / (terms.power * self.marginal_value)
        by_point = -factor * self.saving_rate(located)
        shape: tuple[int, ...] = (*located.s.shape, len(terms.successor), 2)
        entries, columns = np.empty(shape), np.empty(shape, np.intp)
        for side, weight in enumerate((1 - located.share, located.share)):
            by_value = by_point * weight * point_by_value.take(located.place + side)
            for k, (line, discount) in enumerate(zip(terms.successor, terms.discount, strict=True)):
                entries[..., k, side] = by_value * discount
                columns[..., k, side] = located.below + (count * line + side)
        rows = self._w_slopes.size if by_node else located.s.size
        if by_node:  # the entries of one node must lie together
            entries = entries.reshape(*self._by_node, -1).swapaxes(1, 2)
            columns = columns.reshape(*self._by_node, -1).swapaxes(1, 2)
        starts = np.arange(0, entries.size + 1, entries.size // rows)
        arrays = entries.ravel(), columns.ravel(), starts
        return scipy.sparse.csr_array(arrays, (rows, self._w_slopes.size))

    def slopes_derivative(self) -> scipy.sparse.csr_array:
        """Return the derivative of the flat `node_slopes` in the flat slopes of w."""
        by_saving = -self.terms.power * self.terms.chance * self.slopes / self._consumption
        return self.savings_derivative(self.at_knots, by_saving, by_node=True)

    @property
    def _by_node(self) -> tuple[int, int, int]:
        """The shape of a table that has an axis for the node lines, and one for the shocks."""
        return len(self._w_slopes), len(self.points) // len(self._w_slopes), len(self.knots)

    @cached_property
    def _cash(self) -> np.ndarray:
        return self.terms.cash(self.knots)

    @cached_property
    def _consumption(self) -> np.ndarray:
        consumption = self._cash - self.at_knots.s
        if not consumption.min() > 0:
            raise NotApplicable("it leaves nothing to consume at some states")
        return consumption
