"""The result of `learn`: values, policies and intervals, with their table and their printing."""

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
    """The result of `learn`. Every attribute with an entry per state is ordered like `states`.

    Attributes:
        states: the sorted states. Those that appear only after an episode has ended are left out.
        v: the optimal values using only the actions that were tried, or the values of the given
            policy. It is NaN where the log has no transition to go by.
        lower, upper: the confidence interval of each state. It is for the optimal value over all
            feasible actions, or for the value of the given policy.
        policy: the best of the actions that were tried in each state, or None if none was. A given
            policy is repeated here, and a random one is a dict of probabilities for each state.
        cautious_policy: the best actions after the value of each is reduced by two standard errors,
            which penalises rare actions. It is None if a policy was given.
        visits: the number of rows in which each state took an action of `policy`.
        at_start: the tuple (value, lower, upper) for the mean under `start`, or None without one.
        needs: where more data would help most, as tuples (state, action, visits, doubt) with the
            most useful first. `doubt` is the margin of error, weighted by how often a good policy
            would take that action there.
        message: the assumptions behind the result.
    """

    states: list[Label]
    v: Tensor
    lower: Tensor
    upper: Tensor
    policy: list[Any]
    cautious_policy: list[Label] | None = None
    visits: Tensor
    at_start: tuple[float, float, float] | None = None
    needs: list[Need]
    message: str

    def table(self) -> Any:
        """Return a DataFrame by `state` of v, lower, upper, policy, visits and cautious_policy."""
        import pandas

        columns = {}
        for name in ("v", "lower", "upper", "policy", "visits", "cautious_policy"):
            if isinstance(cells := getattr(self, name), Tensor):
                columns[name] = cells.numpy()
            elif cells is not None:  # with a None among them, whole numbers would turn into floats
                columns[name] = pandas.Series(cells, dtype=object if None in cells else None)
        return pandas.DataFrame(columns).set_axis(index_of(self.states, "state"))

    def __repr__(self) -> str:
        table = self.table().reset_index()
        if any(isinstance(cell, dict) for cell in self.policy):
            table["policy"] = [*map(briefly, self.policy)]
        lines = [
            f"Learned values of {counted(len(self.states), 'state')}",
            table.to_string(index=False, max_rows=_STATES_SHOWN, float_format="{:.5g}".format),
        ]
        if self.at_start is not None:
            lines.append(at_start_in_words(self.at_start))
        lines.append(self.message)
        wanted = [
            f"{'any action' if action is None else repr(action)} in {state!r} "
            f"({counted(visits, 'visit')})"
            for state, action, visits, _ in self.needs[:_NEEDS_SHOWN]
        ]
        if wanted:
            lines.append(f"More data would help most for {', '.join(wanted)}.")
        return "\n".join(lines)


def at_start_in_words(at_start: tuple[float, float, float]) -> str:
    value, lower, upper = at_start
    return (
        f"At the start, the value is {value:.5g}, in an interval from {lower:.5g} to {upper:.5g}."
    )


def briefly(chances: Any) -> Any:
    """Return an entry of `policy` in a form that is short enough to print."""
    if not isinstance(chances, dict):
        return chances
    likeliest = sorted(chances.items(), key=lambda item: -item[1])[:2]
    shown = ", ".join(f"{action} {chance:.0%}" for action, chance in likeliest)
    return f"{shown}, …" if len(chances) > 2 else shown
