"""A policy as users give it: an action for each state, or the actions' probabilities."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.core.labels import Label, key
from faithful_sa.core.tables import ROUNDING

_FORMS = (
    "policy must be an action for each state, in a dict, a Series or an array, or the actions' "
    "probabilities, in a DataFrame or an array with a row for each state"
)
_EXACT = 1e-5  # how near to 1 probabilities sum, if they were not rounded by hand
_SHOWN = 8  # probabilities in a message


@dataclass(frozen=True, eq=False)
class GivenPolicy:
    """A policy as a list of entries, one for each action that a state may take.

    A state for which the user gave None, or only zeros, has no entry.

    Attributes:
        states, actions: the labels. Those that an array only counts are a range.
        state, action: of each entry, as positions among those labels. They are sorted by state.
        chance: of each entry, with its gradient.
    """

    states: Sequence[Label]
    actions: Sequence[Label]
    state: np.ndarray
    action: np.ndarray
    chance: Tensor


def read_policy(policy: Any) -> GivenPolicy:
    """Return the user's argument `policy`, in any of its forms, or say what is wrong with it."""
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported pandas
    if pandas is not None and isinstance(policy, pandas.DataFrame):
        return _from_frame(policy)
    if pandas is not None and isinstance(policy, pandas.Series):
        return _from_series(policy)
    if isinstance(policy, Mapping):
        return _from_cells(list(policy), list(policy.values()))
    if isinstance(policy, list | tuple):
        has_rows = any(isinstance(row, list | np.ndarray) or np.ndim(row) for row in policy[:1])
        return _from_rows(policy) if has_rows else _from_cells(range(len(policy)), list(policy))
    axes = getattr(policy, "ndim", 0)
    if axes == 1:
        return _from_cells(range(len(policy)), policy.tolist())
    if axes == 2:
        return _from_rows(policy)
    raise ValueError(f"{_FORMS}, not {getattr(policy, 'shape', type(policy).__name__)}.")


def _from_frame(frame: Any) -> GivenPolicy:
    """Read a column "policy" or "action", or else a column of probabilities for each action."""
    headings = {key(heading): heading for heading in frame.columns}
    if "state" in headings:
        frame = frame.set_index(headings["state"])
    if (heading := headings.get("policy", headings.get("action"))) is not None:
        found = frame[heading]  # several columns, if they share the heading
        return _from_series(found) if found.ndim == 1 else _from_rows(found)
    table = unchecked_tensor(frame.fillna(0).to_numpy(), "policy's probabilities")
    return _from_table(labels_along(frame.index), labels_along(frame.columns), table)


def _from_series(series: Any) -> GivenPolicy:
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()].tolist()[0]
        raise ValueError(
            f"policy lists the state {repeated!r} more than once. Give probabilities as a row for "
            "each state and a column for each action."
        )
    cells = series.astype(object).where(series.notna(), None).tolist()
    return _from_cells(labels_along(series.index), cells)


def _from_rows(rows: Any) -> GivenPolicy:
    """Read probabilities without labels, with a row for each state."""
    table = unchecked_tensor(rows, "policy's probabilities")
    if table.ndim != 2:
        raise ValueError(f"{_FORMS}, not of shape {tuple(table.shape)}.")
    return _from_table(range(len(table)), range(table.shape[1]), table)


def labels_along(index: Any) -> Sequence[Label]:
    """Return the labels of a pandas Index, as a range if it only counts."""
    counts = index.name is None and index.tolist() == list(range(len(index)))
    return range(len(index)) if counts else index.tolist()


def _from_cells(states: Sequence[Label], cells: list[Any]) -> GivenPolicy:
    """Read a cell for each state: an action, or a dict from actions to their probabilities."""
    actions: dict[Label, int] = {}
    entries = []
    for s, cell in enumerate(cells):
        cell = cell.tolist() if hasattr(cell, "tolist") and not hasattr(cell, "items") else cell
        if isinstance(cell, list):
            raise ValueError(
                f"policy has a list for the state {states[s]!r}. Give one action, or a dict from "
                "actions to their probabilities."
            )
        for action, chance in cell.items() if hasattr(cell, "items") else [(cell, 1.0)]:
            if action is not None and action == action:  # NaN is no action either
                entries.append((s, actions.setdefault(action, len(actions)), chance))
    if not entries:
        raise ValueError("policy gives no action for any state.")
    state, action, chances = zip(*entries, strict=True)
    chance = unchecked_tensor(list(chances), "policy's probabilities")
    return _checked(states, list(actions), np.array(state), np.array(action), chance)


def _from_table(states: Sequence[Label], actions: Sequence[Label], table: Tensor) -> GivenPolicy:
    listed = table != 0
    if table.requires_grad:  # a probability of 0 has a gradient too
        listed = listed.any(1, keepdim=True).expand_as(table)
    state, action = listed.nonzero().cpu().numpy().T
    return _checked(states, actions, state, action, table[listed])


def _checked(
    states: Sequence[Label],
    actions: Sequence[Label],
    state: np.ndarray,
    action: np.ndarray,
    chance: Tensor,
) -> GivenPolicy:
    """Return the policy with these entries, once its probabilities are scaled to sum to 1."""
    chance = chance.cpu().double()
    totals = chance.new_zeros(len(states)).index_add(0, torch.tensor(state), chance)[state]
    gap = (totals - 1).abs().detach()
    if (bad := ~(chance >= 0) | ~(gap <= ROUNDING)).any():
        first = int(bad.nonzero()[0])
        raise ValueError(
            "policy's probabilities must not be negative, and must sum to 1 in each state. In "
            f"{states[state[first]]!r} they are {chance[state == state[first]].tolist()[:_SHOWN]}."
        )
    if (gap > _EXACT).any():
        warn(
            f"policy's probabilities miss 1 by up to {gap.max():.2g}, and were rescaled.",
            InputWarning,
        )
    kept = ((chance > 0) | chance.requires_grad).numpy()
    return GivenPolicy(states, actions, state[kept], action[kept], (chance / totals)[kept])
