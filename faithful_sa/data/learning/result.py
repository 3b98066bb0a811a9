"""What `learn` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from faithful_sa.core.frames import index_of
from faithful_sa.core.labels import Label
from faithful_sa.core.outline import counted
from faithful_sa.data.learning.needs import Need

_STATES_SHOWN, _NEEDS_SHOWN = 10, 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Learned:
    """The result of `learn`. Everything with an entry for each state is in the order of `states`.

    Attributes:
        states: sorted. What only ever follows an ending is not among them.
        v: the best values by the actions that were tried; NaN where the log breaks off.
        lower, upper: each state's confidence interval, for the best value by any feasible action.
        policy: the best action among those tried in each state, or None if none was.
        visits: the rows in which each state took that action.
        needs: where more data would help most, as (state, action, visits, doubt), the most first.
        message: what the answer rests on.
    """

    states: list[Label]
    v: Tensor
    lower: Tensor
    upper: Tensor
    policy: list[Label]
    visits: Tensor
    needs: list[Need]
    message: str

    def table(self) -> Any:
        """A DataFrame indexed by `state`, with `v`, `lower`, `upper`, `policy` and `visits`."""
        import pandas

        # With a None among them, pandas would turn whole numbers into floats.
        policy = pandas.Series(self.policy, dtype=object if None in self.policy else None)
        numbers = {name: getattr(self, name).numpy() for name in ("v", "lower", "upper")}
        table = pandas.DataFrame({**numbers, "policy": policy, "visits": self.visits.numpy()})
        return table.set_axis(index_of(self.states, "state"))

    def __repr__(self) -> str:
        table = (
            self.table()
            .reset_index()
            .to_string(index=False, max_rows=_STATES_SHOWN, float_format="{:.5g}".format)
        )
        lines = [f"Learned values of {counted(len(self.states), 'state')}", table, self.message]
        wanted = [
            f"{'any action' if action is None else repr(action)} in {state!r} "
            f"({counted(visits, 'visit')})"
            for state, action, visits, _ in self.needs[:_NEEDS_SHOWN]
        ]
        if wanted:
            lines.append(f"More data would help most for {', '.join(wanted)}.")
        return "\n".join(lines)
