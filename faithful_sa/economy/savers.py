"""The dynamics of a household that saves out of cash under a power utility, as a fast twin.

Let h(x) be the greatest next state, and s the one that is chosen. If h is linear, and the marginal
cost of s is k·(h − s)^e, then a few numbers describe a period. They are read from the declaration
by autograd, for all dates at once, and checked. The endogenous grid method then needs no further
call of the user's functions. Any other household, or path, takes the general way.

A table has a column for each knot, and a line for each value of the other states and the shocks.
"""

import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.economy.dynamics import Dynamics, News
from faithful_sa.economy.population import BELOW, TOP, Population
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.grid.chains import exogenous_matrix
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.endogenous.budget import Budget
from faithful_sa.program.maximise.endogenous.maximiser import EndogenousGrid
from faithful_sa.program.maximise.endogenous.maximum import EndogenousMaximum
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Points
from faithful_sa.solvers.derivatives.products import pull

_SAMPLED = 9  # knots at which each date's functions are read
_AGREEMENT = 1e-8  # relative, between the power law and the model's own functions
_SAME_POWER = 1e-10  # exponents that differ by less are one, but for rounding
_BELOW = 1e-6  # of the grid's spacing, so that rounding is not taken for leaving it
_FAR = 1e4  # steps, by which the first and the last piece of a policy are extended
_DENSE = 100  # lines, up to which their chain is a dense matrix


class _Terms(NamedTuple):
    """By date and line, with a last axis of length 1. h(x) = intercept + slope · x."""

    low: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    height: np.ndarray  # k
    power: np.ndarray  # e
    discount: np.ndarray
    survival: np.ndarray

    def at(self, t: int) -> "_Terms":
        return _Terms(*(x[t] for x in self))


def dynamics_of(rest: Population, prices: Collection[str]) -> Dynamics:
    """Return `Savers` if they apply, and otherwise the general dynamics."""
    maximum, model = rest.policy.maximum, rest.policy.model
    if isinstance(maximum, EndogenousMaximum) and type(maximum.budget) is Budget:
        with suppress(NotApplicable):
            if model.horizon is None and model.feasible is None and not maximum.spline.moved:
                return Savers(rest, prices, maximum.budget)
    return Dynamics(rest, prices)


class Savers(Dynamics):
    """It raises `NotApplicable` unless it reproduces the steady state's marginal values."""

    @torch.no_grad()
    def __init__(self, rest: Population, prices: Collection[str], budget: Budget) -> None:
        super().__init__(rest, prices)
        self.takes_shortcuts = False
        self._budget, self._budgets = budget, {frozenset[str](): budget}
        self._knots, self._nodes = budget.knots.numpy(), budget.nodes.contiguous().numpy()
        self._extended_knots = _extended(self._knots.copy())
        self._chance = budget.chance.expand(budget.shape)[:, :1].numpy()
        first = self._nodes[:, 0]
        Q = exogenous_matrix(budget.spline.grid)[first][:, first].multiply(self._chance.T).tocsr()
        self._Q: Any = Q.toarray() if len(first) <= _DENSE else Q  # from line to line
        self._terms = _terms(budget, {}, 1).at(0)
        self._w_slope = rest.policy.w.view(2, -1)[1].numpy()[self._nodes]  # w's slope
        self._s, self._marginal = self._step(self._terms, self._w_slope)
        if not np.allclose(self._Q @ self._marginal, self._w_slope, _AGREEMENT, 0):
            raise NotApplicable("its marginal reward is no power")

    @torch.no_grad()
    def follow(
        self, prices: Values, law: Tensor, thoroughly: bool = True, periods: int | None = None
    ) -> Callable[[str], Tensor]:
        periods = periods or len(next(iter(prices.values())))
        try:
            terms = _terms(budget := self._budget_with(prices), prices, periods)
        except (NotApplicable, ValueError):
            return super().follow(prices, law, periods=periods)
        require_memory(2 * periods * self._s.size, f"A path of {periods:,} periods")
        s, masses = np.empty((2, periods, *self._s.shape))
        slopes = self._marginal
        for t in reversed(range(periods)):
            s[t], slopes = self._step(terms.at(t), self._Q @ slopes)
        mass, entering, ending = self._spread(law), self._entering, (terms.survival < 1).any()
        for t in range(periods):
            masses[t], (place, share) = mass, self._located(s[t])
            staying = (mass * terms.survival[t] if ending else mass).ravel()
            upper = np.bincount(place, staying * share, mass.size)
            moved = np.bincount(place, staying, mass.size) - upper
            moved[1:] += upper[:-1]
            mass = self._Q.T @ moved.reshape(mass.shape)
            mass = mass + (1 - mass.sum()) * entering if ending else mass
        return partial(self._mean, budget, prices, torch.from_numpy(s), torch.from_numpy(masses))

    def news(self, parameter: str, periods: int) -> News:
        """What comes at once is by autograd. What is only foreseen acts through w's slope alone."""
        du, law, *at_once = self.at_once(parameter)
        s_by_slope, cross, to_lottery, to_means = self._linear
        laws, means = np.empty((periods, len(law))), np.empty((periods, len(self.names)))
        laws[0], means[0], slopes = law, at_once, du[1].numpy()[self._nodes]
        for t in range(1, periods):
            ds = s_by_slope @ (self._Q @ slopes).ravel()
            slopes, means[t] = cross * ds.reshape(cross.shape), to_means @ ds
            moved = self._Q.T @ (to_lottery @ ds).reshape(cross.shape)
            laws[t] = np.bincount(self._nodes.ravel(), moved.ravel())
        columns = torch.from_numpy(means).T
        return News(torch.from_numpy(laws), dict(zip(self.names, columns, strict=True)))

    def _step(self, terms: _Terms, w_slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the choices and v's slopes, from w's slopes."""
        cash, s = terms.intercept + terms.slope * self._knots, np.empty_like(w_slope)
        for line, points in enumerate(_extended(self._spent(terms, w_slope) + self._knots)):
            s[line] = np.interp(cash[line], points, self._extended_knots)
        np.maximum(s, terms.low, out=s)
        return s, terms.slope * terms.height * (cash - s) ** terms.power

    @staticmethod
    def _spent(terms: _Terms, w_slope: np.ndarray) -> np.ndarray:
        """Return h − s, by the first-order condition, where s is at the knots."""
        return (w_slope * (terms.discount / terms.height)) ** (1 / terms.power)

    def _located(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat place of the knot below each s, and the share of the one above."""
        position = np.interp(s, self._knots, self._positions)
        below = position.astype(np.intp)
        return (below + self._starts).ravel(), (position - below).ravel()

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.arange(len(self._knots), dtype=float)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.arange(0, self._s.size, len(self._knots))[:, None]

    @cached_property
    def _entering(self) -> np.ndarray:
        return self._spread(self.rest.entering)

    def _spread(self, law: Tensor) -> np.ndarray:
        """Return a law over the nodes as a table, with its shocks."""
        return law.numpy()[self._nodes] * self._chance

    @cached_property
    def _linear(self) -> tuple[Any, np.ndarray, Any, np.ndarray]:
        """At rest: the derivative of s in w's slope, and those of v's, ψ and the means in s."""
        terms, s, knots, mass = self._terms, self._s, self._knots, self._spread(self.rest.law)
        cash, spent = terms.intercept + terms.slope * knots, self._spent(terms, self._w_slope)
        points, x_by_slope = spent + knots, spent / terms.power / self._w_slope
        below = np.searchsorted(knots[1:-1], s, side="right")
        place, step = below + self._starts, np.diff(knots)[below]
        share = (s - knots[below]) / step
        rate = (s > terms.low) * step / (points.take(place + 1) - points.take(place))

        def matrix(lower: np.ndarray, upper: np.ndarray) -> scipy.sparse.csr_array:
            data, columns = np.stack([lower, upper], -1), np.stack([place, place + 1], -1)
            rows = np.arange(0, data.size + 1, 2)
            return scipy.sparse.csr_array((data.ravel(), columns.ravel(), rows), (s.size,) * 2)

        s_by_slope = -matrix(
            rate * (1 - share) * x_by_slope.take(place), rate * share * x_by_slope.take(place + 1)
        )
        flow = mass * terms.survival / step * ((s >= knots[0]) & (s <= knots[-1]))
        with torch.enable_grad():
            chosen = torch.tensor(s[None], requires_grad=True)
            means = (
                self._mean(self._budget, {}, chosen, torch.tensor(mass[None]), n)
                for n in self.names
            )
            to_means = torch.stack([pull(mean.sum(), chosen).view(-1) for mean in means])
        cross = -terms.power * self._marginal / (cash - s)
        return s_by_slope, cross, matrix(-flow, flow).T.tocsr(), to_means.numpy()

    def _mean(self, budget: Budget, prices: Values, s: Tensor, masses: Tensor, name: str) -> Tensor:
        """Return a variable's path, given those of the choices and of the masses."""
        model, parts, dates = budget.spline.model, [], max(PIECE // s[0].numel() // 2, 1)
        if name in (TOP, BELOW):
            low, high = self._knots[0] - _BELOW * np.diff(self._knots).min(), self._knots[-1]
            return (masses * (s < low if name == BELOW else s >= high)).sum((1, 2))
        if name in model.noise:
            return self.rest.means[name].expand(len(s))
        for t in range(0, len(s), dates):
            some = slice(t, t + dates)
            dated = budget.points.plus({}, {n: x[some, None, None] for n, x in prices.items()})
            chosen = budget.saving(dated, s[some])
            own = model.derived.get(name)
            x = chosen[name] if own is None else budget.spline.period.mean(own, chosen)
            parts.append((x * masses[some]).sum((1, 2)))
        return torch.cat(parts)

    def _budget_with(self, moving: Collection[str]) -> Budget:
        """Return the budget with these parameters as shocks, so that they may vary by point."""
        if (key := frozenset(moving)) not in self._budgets:
            model = self.rest.model.as_declaration()
            shocks = {name: (model.parameters[name][None], [1.0]) for name in moving}
            changes = {
                "shocks": shocks | dict(model.declared.shocks or {}),
                "parameters": {n: x for n, x in model.parameters.items() if n not in moving},
            }
            with warnings.catch_warnings(action="ignore"):
                model = Declaration(SimpleNamespace(**vars(model.declared) | changes))
            if any(key & set(f.names) for f in model.chances.values()):
                raise NotApplicable("the chances move")
            self._budgets[key] = EndogenousGrid(Spline(model)).budget
        return self._budgets[key]


def _terms(budget: Budget, prices: Values, periods: int) -> _Terms:
    """Read each date's terms from the model. Raise unless they are the same at some knots."""
    x = budget.knots[torch.linspace(0, len(budget.knots) - 1, _SAMPLED).round().long()]
    lines: Points = budget.points.only(budget.others)
    lines = lines.plus({}, {name: path[:, None, None] for name, path in prices.items()})
    shape = (periods, budget.shape[0], _SAMPLED)
    low, high = (end.expand(shape) for end in budget.feasible_range(budget.at(lines, x)))
    # Each knot spends another share of what it can, from 99% down to 1%.
    spent = (high - low) * torch.logspace(0, -2, _SAMPLED, dtype=torch.float64) * 0.99
    by_x, by_s, cross = budget.marginals(lines, x, high - spent)
    slope, power = -by_x / by_s, -cross * spent / by_x
    intercept, period = high - slope * x, budget.spline.period
    discounts = (own.factor(lines) for own in (period.discount, Discount(ends=period.model.ends)))
    height, (discount, survival) = (-by_s / spent**power).expand(shape), discounts
    found = [y.expand(shape) for y in (low, intercept, slope, height, power, discount, survival)]
    for term, size in zip(found, [high, high, *found[2:]], strict=True):
        if not ((term - term[..., :1]).abs() <= _AGREEMENT * size.abs().amax(-1, True)).all():
            raise NotApplicable("its marginal reward is no power")
    if not all((y > 0).all() for y in (spent, slope, -by_s, -power, discount)):
        raise NotApplicable("its reward is not rising and concave")
    _require_no_jump(budget, budget.at(lines, x), low, high, height, power, spent)
    terms = _Terms(*(y[..., :1].contiguous().numpy() for y in found))
    if np.ptp(terms.power) > _SAME_POWER:
        return terms
    # NumPy is faster with one exponent, and several times so with that of log utility.
    return terms._replace(power=np.full(periods, terms.power.mean().round(11)))


def _require_no_jump(
    budget: Budget,
    states: Points,
    low: Tensor,
    high: Tensor,
    height: Tensor,
    power: Tensor,
    spent: Tensor,
) -> None:
    """Raise unless the reward's levels follow the power law too. Its slopes cannot show a fee.

    Saving the least, `low`, is compared with saving `high - spent`.
    """
    at_low, inside = (
        budget.spline.period.reward(budget.saving(states, s)) for s in (low, high - spent)
    )
    exponent, growth = power + 1, ((high - low) / spent).log()
    integral = torch.where(exponent == 0, growth, (exponent * growth).expm1() / exponent)
    rise = height * spent**exponent * integral
    if not ((at_low - inside - rise).abs() <= _AGREEMENT * (rise + inside.abs())).all():
        raise NotApplicable("its reward jumps")


def _extended(x: np.ndarray) -> np.ndarray:
    """Move the first and the last point far out along their lines, in place."""
    x[..., 0] += _FAR * (x[..., 0] - x[..., 1])
    x[..., -1] += _FAR * (x[..., -1] - x[..., -2])
    return x
