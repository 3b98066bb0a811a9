"""The household with the date as one more state, so that one call of a function serves many dates.

That state never moves, and the parameters that have a path become derived values of it.
"""

import warnings
from collections.abc import Callable, Collection, Iterator
from types import SimpleNamespace

import torch
from torch import Tensor

from faithful_sa.economy.relations import Values
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import Points, size

DATE, _TABLE = "date_of_the_path", "prices_of_the_path"  # the names of a state and of a parameter
_SPREAD = 0.01  # by which the first table's prices differ, to show a function that mixes dates


class DatedModel:
    """A household along the paths of some parameters, which are called its prices.

    It raises `NotApplicable` if they cannot vary within one call, as when a function passes one to
    `math.exp`, or if they set a Markov matrix, the preferences or the terminal value.

    Attributes:
        rest: the household's spline in the steady state, whose knots serve all dates.
        levels: the prices there.
        table: a row of prices for each date, and then one more with the `levels`.
    """

    def __init__(self, rest: Spline, prices: Collection[str], periods: int) -> None:
        self.rest, self.prices, self.periods = rest, list(prices), periods
        self.levels = self._padded([rest.model.parameters[name] for name in prices])
        spread = torch.linspace(0, _SPREAD, periods + 1, dtype=torch.float64)[:, None]
        self.table = self.levels + spread * self.levels.where(self.levels != 0, 1)
        try:
            with warnings.catch_warnings(action="ignore"):  # the household itself gave them
                self._model = Declaration(self._declared())
        except ValueError as error:
            raise NotApplicable("a function cannot take many dates at once") from error
        same_chains = self._model.chains.keys() == rest.model.chains.keys()
        if not same_chains or DATE in names_of(self._model.terminal):
            raise NotApplicable("a price sets a Markov matrix or the terminal value")

    def move_to(self, prices: Values) -> None:
        """Take these paths of the prices."""
        paths = self._padded([prices[name] for name in self.prices])
        self.table = torch.cat([paths.expand(self.periods, -1), self.levels[None]])
        self._model = self._model.given({_TABLE: self.table})

    def spline(self, dates: Tensor | None = None) -> Spline:
        """Return the spline over some dates in rising order, or by default over all of them."""
        dates = torch.arange(self.periods) if dates is None else dates
        return Spline(self._model.regridded({DATE: dates.double()}), knots_of=self.rest)

    def cells(self, spline: Spline, cost: int = 1) -> Iterator[tuple[slice, Points]]:
        """Yield the cells of a dated spline, a few dates at a time. Dates are the first axis."""
        cells, count = self.rest.grid.cells, spline.grid.nodes[DATE]
        at_once = max(PIECE // (size(cells) * cost), 1)
        for first in range(0, count, at_once):
            dates = torch.arange(first, min(first + at_once, count))
            axes = [dates, *map(torch.arange, cells.values())]
            mesh = [x.view(-1, *[1] * (len(cells) - k)) for k, x in enumerate(axes)]
            index = dict(zip([DATE, *cells], mesh, strict=True))
            yield slice(first, first + at_once), spline.grid.points(index, tuple(map(len, axes)))

    def joined(self, by_date: Tensor, layers: int) -> Tensor:
        """Return one flat array for a dated grid, from a flat one with these `layers` by date."""
        return by_date.reshape(len(by_date), layers * self._ages, -1).transpose(0, 1).reshape(-1)

    def by_date(self, joined: Tensor, layers: int, dates: int) -> Tensor:
        """Undo `joined`."""
        return joined.reshape(layers * self._ages, dates, -1).transpose(0, 1).reshape(dates, -1)

    @property
    def _ages(self) -> int:
        """The length of the axis t, which alone comes before the date."""
        return self.rest.model.horizon or 1

    @staticmethod
    def _padded(prices: list[Tensor]) -> Tensor:
        """Stack prices on a last axis. A parameter needs an entry, so a 0 stands in for none."""
        return torch.stack(prices, -1) if prices else torch.zeros(1, dtype=torch.float64)

    def _declared(self) -> SimpleNamespace:
        model = self.rest.model
        declared = vars(model.declared)
        if not {DATE, _TABLE}.isdisjoint(model.variables):
            raise ValueError("The household uses a name that the dates need.")
        fixed = {name: x for name, x in model.parameters.items() if name not in self.prices}
        additions: dict[str, dict[str, object]] = {
            "states": {DATE: range(self.periods + 1)},
            "transitions": {DATE: lambda date_of_the_path: date_of_the_path},
            "derived": {name: _column(k) for k, name in enumerate(self.prices)},
        }
        changes = {key: more | dict(declared[key] or {}) for key, more in additions.items()}
        return SimpleNamespace(**declared | changes | {"parameters": fixed | {_TABLE: self.table}})


def _column(k: int) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the function that reads one price from the table."""
    return lambda date_of_the_path, prices_of_the_path: prices_of_the_path[
        date_of_the_path.long(), k
    ]
