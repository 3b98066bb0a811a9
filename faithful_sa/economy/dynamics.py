"""Many households away from their steady state.

Each date is the household's `Stage` at that date's parameters, which govern its shocks, its choices
and the move to the next date. So what passes backward is V, the value of each node before its
shocks, and what passes forward is the law ψ of the nodes. An entrant replaces whoever leaves. With
a horizon, a date holds all ages, and each looks ahead to the next age at the next date.

Going date by date is the definition of a path. `batches/` gives the same for many dates at once.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.progress import working
from faithful_sa.economy.batches.by_conditions import ByConditions
from faithful_sa.economy.batches.by_euler import choices_by_euler
from faithful_sa.economy.batches.course import Course
from faithful_sa.economy.batches.dated import DatedModel
from faithful_sa.economy.date_slopes import AutogradSlopes, Effects, SparseSlopes
from faithful_sa.economy.population import BELOW, TOP, Population, edge_chances
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.expectation.transition import Transition
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.power_utility.maximum import PowerMaximum
from faithful_sa.program.results.distribution import at_nodes
from faithful_sa.program.stage.policy import Policy

_THOROUGH = 10  # a trial path checks its choices against all others once in so many dates
_FAR_OFF = 0.5  # of a parameter's level: a linear path that moves it further is looked into


class News(NamedTuple):
    """What a rise in a parameter, s periods ahead, does at once. There is a row for each s.

    Attributes:
        laws, means: the changes in the next period's ψ, and in this period's means.
    """

    laws: Tensor
    means: Values


class Households(NamedTuple):
    """The households along a path.

    Attributes:
        mean: gives the path of a variable's mean, by its name.
        laws: each date's ψ.
        ws: each date's w, if it was computed.
        is_rough: whether shortcuts were taken, so that the path must be followed again thoroughly.
    """

    mean: Callable[[str], Tensor]
    laws: Sequence[Tensor] | Tensor
    ws: Sequence[Tensor] | Tensor | None
    is_rough: bool


class Dynamics:
    """Any household near its steady state `rest`. `prices` are the parameters likely to move.

    Attributes:
        names: the variables whose means it follows.
    """

    def __init__(self, rest: Population, prices: Collection[str] = ()) -> None:
        self.rest, self._model, self._prices = rest, rest.policy.model, prices
        self.names = [name for name, mean in rest.means.items() if not mean.ndim]
        self._slopes: dict[str, AutogradSlopes] = {}
        # These serve the trials of one path, and are kept until other prices move.
        self._moving: tuple[tuple[str, ...], int] | None = None
        self._dated: DatedModel | None = None
        self._by_conditions: ByConditions | None = None

    @torch.no_grad()
    def follow(
        self, prices: Values, law: Tensor, periods: int, thoroughly: bool = True
    ) -> Households:
        """Return the households from a first `law`, along the paths of some parameters.

        The steady state follows the last date. Unless it works `thoroughly`, it may trust that the
        best choices lie near those that it has.
        """
        numbers = periods * (len(law) * (len(self.names) + 5) + 2 * self._chain.M.nnz)
        require_memory(numbers, f"A path of {periods:,} periods")
        # Where a batch fails, going date by date finds the answer or names the date at fault.
        with suppress(NotApplicable, ValueError):
            return self._in_batches(prices, law, periods, thoroughly)
        self._by_conditions = None  # its anchors are of no use, and the next trial may not need it
        return self.date_by_date(prices, law, periods, thoroughly)

    def forget(self) -> None:
        """Drop what the trials of a path have left, so that it cannot affect the next path."""
        self._moving = self._dated = self._by_conditions = None

    @torch.no_grad()
    def date_by_date(
        self, prices: Values, law: Tensor, periods: int, thoroughly: bool = True
    ) -> Households:
        """Return the same as `follow`, by the household's own `Stage` at each date."""
        is_rough = not thoroughly and bool(self._model.intervals) and not self._model.choices
        names, dates = [*self.names, TOP, BELOW], []
        for policy in self.policies(prices, periods, _THOROUGH if is_rough else 1):
            tables = at_nodes(policy) | edge_chances(policy, self.rest.gridded)
            stacked = torch.stack([tables[name] for name in names])
            dates.append((policy.w, policy.transition().detached(), stacked))
        ws, laws, means = [], [], []
        for w, chain, stacked in reversed(dates):
            ws.append(w)
            laws.append(law)
            means.append(stacked @ law)
            law = chain.forward(law)
            law = law + (1 - law.sum()) * self.rest.entering
        by_name = dict(zip(names, torch.stack(means, 1), strict=True))
        return Households(by_name.__getitem__, laws, ws, is_rough)

    def policies(self, prices: Values, periods: int, checked_every: int) -> Iterator[Policy]:
        """Yield each date's choices, last to first. One in so many gets the full check."""
        policy, values = self.rest.policy, self._values
        for t in reversed(range(periods)):
            working(f"the households at t = {t}", 1 - t / periods)
            with _naming_the_date(t, parameters := at_date(prices, t)):
                policy, values = _one_date_back(policy, parameters, values, t % checked_every == 0)
            yield policy

    @torch.no_grad()
    def require_choices(self, prices: Values) -> None:
        """Raise if the households have no choice at the date when some parameter is farthest off.

        A linear path never solves the households, so nothing else would show that.
        """
        dates = set()
        for name, path in prices.items():
            level = self._model.parameters[name]
            distance, date = (path - level).abs().max(0)
            if distance > _FAR_OFF * level.abs():
                dates.add(int(date))
        for t in sorted(dates):
            with _naming_the_date(t, parameters := at_date(prices, t)):
                _one_date_back(self.rest.policy, parameters, self._values, thorough=True)

    def news(self, parameter: str, periods: int) -> News:
        """Return the effects of news of this parameter, up to so many periods ahead."""
        change, law, mean, _ = self._effects(parameter)
        laws, means = np.zeros((periods, len(law))), np.zeros((periods, len(mean)))
        laws[0], means[0] = law, mean
        if periods > 1:
            slopes = self._sparse_slopes or self._slopes[parameter]
            slopes.foresee(change, laws[1:], means[1:])
        by_name = zip(self.names, torch.from_numpy(means).T, strict=True)
        return News(torch.from_numpy(laws), dict(by_name))

    def expectations(self, name: str, periods: int) -> Tensor:
        """Return, in row t, a variable's mean t periods after each node, less an entrant's."""
        f, entering = self.rest.tables[name].numpy(), self.rest.entering.numpy()
        rows, expect = np.empty((periods, len(f))), self._chain.product().times
        for row in rows:
            f = expect(np.subtract(f, f @ entering, out=row))
        return torch.from_numpy(rows)

    def _in_batches(
        self, prices: Values, law: Tensor, periods: int, thoroughly: bool
    ) -> Households:
        """Return `follow`, or raise `NotApplicable` if the dates must be taken one at a time."""
        rest, dated = self.rest, self._dated_model(tuple(prices), periods)
        dated.move_to(prices)
        if isinstance(rest.policy.maximum, PowerMaximum) and self._by_conditions is None:
            with suppress(NotApplicable):
                course = Course(dated, rest, choices_by_euler(dated, rest.policy.maximum), law)
                return Households(course.mean, course.laws, None, is_rough=False)
        if self._sparse_slopes is None or not prices:
            raise NotApplicable("the choices have no derivative to predict them by")
        if self._by_conditions is None:
            effects = [self._effects(name) for name in prices]
            self._by_conditions = ByConditions(dated, rest.policy, self._sparse_slopes, effects)
        course = Course(dated, rest, self._by_conditions.choices(thoroughly), law)
        ws = torch.tensor(self._by_conditions.ws) if thoroughly else None
        return Households(course.mean, course.laws, ws, is_rough=not thoroughly)

    def _dated_model(self, prices: tuple[str, ...], periods: int) -> DatedModel:
        spline = self.rest.policy.continuation
        if self._moving != (prices, periods):
            self.forget()
            self._moving = prices, periods
            if isinstance(spline, Spline) and not self._model.choices:
                self._dated = DatedModel(spline, prices, periods)
        if self._dated is None:
            raise NotApplicable("the household cannot take many dates at once")
        return self._dated

    def _effects(self, parameter: str) -> Effects:
        """Return the derivatives of one date in its own value of a parameter."""
        if parameter not in self._slopes:
            together = self._prices if parameter in self._prices else [parameter]
            slopes = AutogradSlopes(self.rest, self._values, self.names, together)
            self._slopes |= dict.fromkeys(together, slopes)
        return self._slopes[parameter].of_parameter(parameter)

    @cached_property
    def _sparse_slopes(self) -> SparseSlopes | None:
        return SparseSlopes.of(self.rest, self._values, self.names)

    @cached_property
    @torch.no_grad()
    def _chain(self) -> Transition:
        return self.rest.policy.transition()

    @cached_property
    @torch.no_grad()
    def _values(self) -> Tensor:
        return self.rest.policy.node_values()


def at_date(prices: Values, t: int) -> Values:
    """Return the parameters at one date of their paths."""
    return {name: path[t] for name, path in prices.items()}


def _one_date_back(
    following: Policy, parameters: Values, later: Tensor, thorough: bool
) -> tuple[Policy, Tensor]:
    """Return a date's policy and its V, from the policy and the V of the date that follows."""
    stage = following.stage.given(parameters)
    u = stage.expectation.over_chains(later)
    w, maximum, values = stage.backward(u, near=following.maximum, thorough=thorough)
    return Policy(stage, w, maximum), values


@contextmanager
def _naming_the_date(t: int, parameters: Values) -> Iterator[None]:
    """Put the date and its parameters before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        levels = ", ".join(f"{name} = {x:.6g}" for name, x in parameters.items())
        raise ValueError(f"At t = {t} of the path, with {levels}: {error}") from error
