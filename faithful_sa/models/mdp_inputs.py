"""An MDP's rewards and transitions, from any of their forms to shapes (S, A) and (S·A, S)."""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, aligned, as_vector, distinct, labelled
from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import Array, as_tensor, unchecked_tensor
from faithful_sa.core.labels import key
from faithful_sa.core.pairs import by_state_and_action, has_pairs
from faithful_sa.core.tables import Table, as_table, role
from faithful_sa.markov.kernel import Kernel
from faithful_sa.markov.stored import SparseKernel, as_sparse, coordinates, is_sparse
from faithful_sa.models.moves import ByAction, Moves, names_actions
from faithful_sa.models.rewards import ByOutcome


class _Form(Enum):
    """What the user's rewards depend on."""

    BY_STATE = auto()
    BY_ACTION = auto()  # and by state
    BY_NEXT_STATE = auto()  # and by both of those


def rewards_and_transitions(
    rewards: Array, transitions: Array, moves: Moves, *, ends: bool
) -> tuple[Array, Array]:
    """Return the rewards and the transitions in the order of the axes in `moves`.

    The rewards are read first, so their labels fix that order. `ends` is whether the user gave a
    termination.
    """
    if isinstance(rewards, ByOutcome):
        mean, P = rewards_and_transitions(rewards.mean, transitions, moves, ends=ends)
        return replace(rewards, mean=mean), P
    table = labelled(rewards, "rewards")
    form, rewards = _array_form(rewards) if table is None else _table_form(table, transitions)
    if form is _Form.BY_STATE:
        return _by_state(rewards, table, transitions, moves)
    if form is _Form.BY_ACTION:
        return _by_action(rewards, table, transitions, moves)
    if ends:
        raise ValueError(
            "With termination, give rewards of shape (S, A): an ending has no next state."
        )
    return _by_next_state(rewards, table, transitions, moves)


def _by_state(
    rewards: Array, table: Table | None, transitions: Array, moves: Moves
) -> tuple[Array, Array]:
    """Read rewards of shape (S,). Only the transitions then show the actions."""
    states, actions = moves.states, moves.actions
    R = as_tensor(aligned(rewards, "rewards", [states]), "rewards", allow=-math.inf)
    states.size = len(R)
    P = _shaped(moves.read(transitions)(states), moves.name)
    if actions.size is None:
        actions.size = P.shape[1] if len(P.shape) == 3 else max(P.shape[0] // len(R), 1)
    if table is not None and actions.size == 1 and actions.labels is None:
        actions.labels = table.columns
    return R[:, None].expand(-1, actions.size), P


def _by_action(
    rewards: Array, table: Table | None, transitions: Array, moves: Moves
) -> tuple[Array, Array]:
    """Read rewards of shape (S, A), or a list of pairs in which an absent one is infeasible."""
    states, actions = moves.states, moves.actions
    R = by_state_and_action(rewards, "rewards", states, actions, absent=-math.inf)
    states.size, actions.size = R.shape
    P = moves.read(transitions)(states)
    if table is not None and table.values.size < math.prod(R.shape):
        _warn_of_absent_pairs(rewards, P, moves)
    return R, P


def _by_next_state(
    rewards: Array, table: Table | None, transitions: Array, moves: Moves
) -> tuple[Array, Array]:
    """Read rewards of shape (S, A, S), which may come in any form that transitions can."""
    states, actions = moves.states, moves.actions
    as_rewards = replace(moves, name="rewards", probabilities=False)
    R = _shaped(as_rewards.read(rewards)(states), "rewards")
    if len(R.shape) == 3:
        states.size, actions.size = R.shape[:2]
    if R.shape[-1] != states.size:
        raise ValueError(f"rewards by next state must have shape (S, A, S), not {tuple(R.shape)}.")
    P = _shaped(moves.read(transitions)(states), moves.name)
    return _expected(R, P, moves, pairs_may_be_absent=table is not None and has_pairs(table)), P


def _array_form(rewards: Array) -> tuple[_Form, Array]:
    """Return the form of rewards without labels, and the rewards as its reader takes them."""
    listed = isinstance(rewards, list | tuple)
    if names_actions(rewards) or (listed and any(map(is_sparse, rewards))):
        return _Form.BY_NEXT_STATE, rewards
    if listed and rewards and (first := as_table(rewards[0], "rewards")):
        if first.values.ndim == 2:
            return _Form.BY_NEXT_STATE, rewards
        return _Form.BY_ACTION, _from_series(rewards)
    R = unchecked_tensor(rewards, "rewards", copy=False)
    if R.ndim not in (1, 2, 3) or R.numel() == 0:
        raise ValueError(
            "rewards must have shape (states, actions), (states,) or (states, actions, next "
            f"states), not {tuple(R.shape)}."
        )
    if R.ndim == 3:  # a list stays one, since its matrices may have been meant one for each action
        return _Form.BY_NEXT_STATE, rewards if listed else R
    return _Form.BY_STATE if R.ndim == 1 else _Form.BY_ACTION, R


def _from_series(rewards: Array) -> Table:
    """Return a table from a list with a Series for each state, whose labels are the actions."""
    actions = Axis()
    rows = np.array([aligned(row, f"rewards[{s}]", [actions]) for s, row in enumerate(rewards)])
    return Table(rows, None, list(actions.labels or ()) if actions.named else None)


def _table_form(table: Table, transitions: Array) -> tuple[_Form, Array]:
    """Return the form of labelled rewards, and the table as that form's reader takes it."""
    if table.values.ndim not in (1, 2):
        return _array_form(table.values)
    has_one_column = table.values.shape[1:] in ((), (1,))
    if _rows_are_states(table, transitions):
        return _Form.BY_STATE if has_one_column else _Form.BY_ACTION, table
    rows: Any = table.rows
    if has_one_column:
        if len(rows[0]) == 3 and "action" not in map(role, table.row_names[2:]):
            return _Form.BY_NEXT_STATE, _unstacked(table)
        return _Form.BY_ACTION, table
    # The columns are next states if they repeat the first or the last part of the rows' labels.
    columns = {*map(key, table.columns or ())}
    levels = ({key(row[level]) for row in rows} for level in (0, -1))
    return _Form.BY_NEXT_STATE if columns in levels else _Form.BY_ACTION, table


def _rows_are_states(table: Table, transitions: Array) -> bool:
    """Return whether each row is a state, and not a pair. A state's label may be a tuple too."""
    if not has_pairs(table):
        return True
    names_an_action = "action" in map(role, table.row_names)
    return not names_an_action and table.values.shape[0] == _count_states(transitions)


def _count_states(transitions: Array) -> int:
    """Return the length of the last axis of the transitions, in any of their forms."""
    if isinstance(transitions, ByAction):
        return _count_states(transitions.matrices)
    if names_actions(transitions):
        return _count_states(list(transitions.values()))
    if isinstance(transitions, list | tuple):
        return (transitions and _count_states(transitions[0])) or len(transitions)
    table = as_table(transitions, "transitions", probabilities=True)
    shape = getattr(transitions if table is None else table.values, "shape", ())
    return shape[-1] if shape else 0


def _unstacked(table: Table) -> Table:
    """Turn a row for each (state, action, next state) into a column for each next state."""
    triples: Any = table.rows
    if len(set(triples)) < len(triples):
        repeated = next(triple for triple in triples if triples.count(triple) > 1)
        raise ValueError(f"rewards lists {repeated!r} more than once.")
    # A state that is only entered still needs its place among the rows.
    states, _ = distinct([triple[i] for i in (0, 2) for triple in triples])
    actions, a = distinct([triple[1] for triple in triples])
    place = {state: i for i, state in enumerate(states)}
    s, target = (np.array([place[triple[i]] for triple in triples]) for i in (0, 2))
    rows: Any = [(state, action) for state in states for action in actions]
    entries = (as_vector(table).values, (s * len(actions) + a, target))
    matrix = scipy.sparse.csr_array(entries, shape=(len(rows), len(states)))
    return Table(matrix, rows, states, ("state", "action"), long=True)


def _shaped(value: Array, name: str) -> Array:
    """Return the value as something that has a shape: a kernel, a sparse matrix or a tensor."""
    if isinstance(value, Kernel) or is_sparse(value):
        return value
    tensor = unchecked_tensor(value, name, copy=False)
    if tensor.ndim < 2:
        raise ValueError(f"{name} must have shape (S, A, S), not {tuple(tensor.shape)}.")
    return tensor


def _entries(P: Array, moves: Moves) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return the row, column and value of each positive probability; None for a wrong shape."""
    S, A = moves.states.size or 0, moves.actions.size or 0
    if tuple(P.shape) not in ((S, A, S), (S * A, S)):
        return None
    if isinstance(P, SparseKernel) or (is_sparse(P) and len(P.shape) == 2):
        pattern, values = as_sparse(P, moves.name)
        rows, columns = coordinates(pattern)
    else:
        whole = unchecked_tensor(P, moves.name, copy=False).reshape(S * A, S)
        rows, columns = whole.detach().nonzero().T
        values = whole[rows, columns]
    positive = (values > 0) & values.isfinite()  # the kernel refuses the others, if they matter
    return rows[positive], columns[positive], values[positive]


def _expected(R: Array, P: Array, moves: Moves, *, pairs_may_be_absent: bool) -> Array:
    """Return the rewards with their mean over next states, Σ R(s, a, s′) P(s, a, s′).

    An action is infeasible if it risks −∞, or has no other reward.
    """
    S, A = moves.states.size or 0, moves.actions.size or 0
    if (entries := _entries(P, moves)) is None:  # which the kernel will put into words
        return torch.zeros(S, A, dtype=torch.float64)
    rows, columns, p = entries
    if scipy.sparse.issparse(R):
        as_tensor(np.append(R.data, 0), "the entries of rewards", allow=-math.inf)
        at = (rows.numpy().copy(), columns.numpy().copy())  # SciPy wants arrays of its own
        r = torch.from_numpy(scipy.sparse.csr_array(R)[at]).double()
        barred = torch.from_numpy(np.asarray((-math.inf == R).sum(1)).ravel() == S)
    else:
        R = as_tensor(R, "rewards", allow=-math.inf).reshape(S * A, S)
        r, barred = R[rows, columns], R.isinf().all(1)
    barred[rows[r.isinf()]] = True
    mass = p.new_zeros(S * A).index_add(0, rows, p)
    total = p.new_zeros(S * A).index_add(0, rows, p * r.masked_fill(r.isinf(), 0))
    if pairs_may_be_absent:
        barred |= (mass == 0) & torch.as_tensor(np.asarray(abs(R).sum(1)).ravel() == 0)
    mean = total / mass.masked_fill(mass == 0, 1)
    each = (r.detach().cpu().numpy(), (rows.cpu().numpy(), columns.cpu().numpy()))
    return ByOutcome(
        mean.masked_fill(barred, -math.inf).view(S, A), scipy.sparse.coo_array(each, (S * A, S))
    )


def _warn_of_absent_pairs(table: Table, P: Array, moves: Moves) -> None:
    """Warn of a pair that has transitions and no reward, since its reward may have been lost."""
    states, actions = moves.states, moves.actions
    ones = replace(table, values=np.ones(table.values.shape))
    listed = by_state_and_action(ones, "rewards", states, actions, absent=0).ravel()
    entries = _entries(_shaped(P, moves.name), moves)
    rows = np.zeros(0, int) if entries is None else entries[0].numpy()
    if len(lost := rows[listed[rows] == 0]):
        s, a = divmod(int(lost[0]), actions.size or 1)
        warn(
            f"rewards does not list action {actions[a]!r} in state {states[s]!r}, although "
            f"{moves.name} does. It was taken to be infeasible. List its reward, or -inf.",
            InputWarning,
        )
