"""The households of an economy as cross-sections: at rest, and at each date of a transition.

A path is a table of means. The households behind it are found again when they are first asked for,
in one pass over all its dates, and are then kept.
"""

from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from torch import Tensor

from faithful_sa.core.inputs import as_count
from faithful_sa.core.progress import Meter
from faithful_sa.economy.dynamics import Dynamics, Households, at_date
from faithful_sa.economy.population import Population
from faithful_sa.economy.relations import Values
from faithful_sa.program.results.cross_section import CrossSection
from faithful_sa.program.results.distribution import with_shocks
from faithful_sa.program.stage.policy import Policy

if TYPE_CHECKING:
    import pandas as pd

_MOST_PATHS = 100  # that are remembered, so that a loop over transitions does not fill the memory
_MOST_SOLVED = 4  # paths whose households are kept, which is enough to compare a few reforms
_SAME = 1e-12  # relative: a table that was written to a file and read again differs by less


class DatedCrossSection(CrossSection):
    """The households at one date of a transition. Their policy holds for that date alone."""

    def consumption_equivalent(self, after: Any, *, of: str) -> NoReturn:
        raise ValueError(
            "A consumption equivalent is measured from a steady state, and this is a date of a "
            "path. Write steady.cross_section().consumption_equivalent(this, of=...)."
        )


@dataclass(frozen=True, eq=False)
class PastPath:
    """A path that `transition` returned, with what is needed to find its households again.

    Attributes:
        last: the households of the steady state at which it ends, or None if the path is linear.
        prices: the paths of the household's parameters.
        law: that of the nodes at t = 0.
    """

    table: "pd.DataFrame"
    last: Population | None
    prices: Values
    law: Tensor

    def holds(self, part: "pd.DataFrame") -> bool:
        """Return whether a table is this path, or some of its rows, perhaps with more columns."""
        table = self.table
        if not (part.index.isin(table.index).all() and table.columns.isin(part.columns).all()):
            return False
        return np.allclose(part[table.columns], table.loc[part.index], _SAME, 0, equal_nan=True)


class History:
    """The latest transitions from one steady state."""

    def __init__(self) -> None:
        self._paths: deque[PastPath] = deque(maxlen=_MOST_PATHS)
        self._solved: deque[tuple[PastPath, Households]] = deque(maxlen=_MOST_SOLVED)

    def add(self, path: PastPath) -> None:
        self._paths.appendleft(path)

    def cross_section(self, table: Any, t: int) -> CrossSection:
        """Return the households at date t of the path that this table shows."""
        path, t = self._recognised(table), as_count(t, "t", 0)
        if t >= len(path.table):
            raise ValueError(f"t is {t}, but the path ends at t = {len(path.table) - 1}.")
        if path.last is None:
            raise ValueError(
                "A linear path has means, but no households behind them. Find it without linear."
            )
        _, laws, ws, _ = self._households(path, path.last)
        assert ws is not None
        policy = Policy(path.last.policy.stage.given(at_date(path.prices, t)), ws[t])
        return DatedCrossSection(policy, _values(policy), with_shocks(policy.grid, laws[t]))

    def _recognised(self, table: Any) -> PastPath:
        if not hasattr(table, "columns") or not len(table):
            raise ValueError("path must be the DataFrame that transition returned.")
        for path in self._paths:
            if path.holds(table):
                return path
        raise ValueError(
            f"path is none of the last {_MOST_PATHS} transitions of this steady state. Pass what "
            "its transition returned, with all its columns and their values unchanged."
        )

    def _households(self, path: PastPath, last: Population) -> Households:
        for known, households in self._solved:
            if known is path:
                return households
        dynamics, periods = Dynamics(last, path.prices), len(path.table)
        with Meter(None, "cross_section"):
            households = dynamics.follow(path.prices, path.law, periods)
            if households.ws is None:  # the choices were checked, but needed no values
                policies = dynamics.policies(path.prices, periods, checked_every=periods)
                households = households._replace(ws=[policy.w for policy in policies][::-1])
        self._solved.appendleft((path, households))
        return households


def cross_section_at_rest(population: Population) -> CrossSection:
    """Return the households of a steady state."""
    policy = population.policy
    mass = with_shocks(policy.grid, population.law)
    return CrossSection(policy, _values(policy), mass, population.error_of_means)


def _values(policy: Policy) -> "partial[Tensor]":
    return partial(policy.values, policy.w.view(policy.continuation.shape))
