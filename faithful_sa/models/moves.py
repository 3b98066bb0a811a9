"""From the forms in which users give a number for each (state, action, next state) to one form.

That form is a matrix with row s·A + a, dense or sparse, or an array of shape (S, A, S).
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import (
    Axis,
    aligned,
    aligned_square,
    columns_of,
    distinct,
    labelled,
    moved,
    rows_of,
    warn_of_one_side,
)
from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import Array, unchecked_tensor
from faithful_sa.core.labels import Label, key, same
from faithful_sa.core.pairs import has_pairs, pair_places
from faithful_sa.core.tables import DEAD_ENDS, Table, as_table
from faithful_sa.markov.kernel import Kernel, axes_of
from faithful_sa.markov.labelled import probability_table
from faithful_sa.markov.stored import SparseKernel, as_sparse, coordinates, is_sparse

# Numbers whose rows are in order, and which wait for the axis of the next states. In a game, that
# axis takes its order from the other player's rows.
AwaitingColumns: TypeAlias = Callable[[Axis], Array]


@dataclass(frozen=True)
class ByAction:
    """One matrix for each action. `hints`, such as files' names, count if they name the actions."""

    matrices: Sequence[Array]
    names: Sequence[Label] | None = None
    hints: Sequence[str] = ()

    @classmethod
    def of(cls, value: Any, name: str) -> "ByAction":
        """Return a list, a dict or a three-dimensional array as one matrix for each action."""
        if isinstance(value, ByAction):
            return value
        listed = isinstance(value, list | tuple | Mapping) or getattr(value, "ndim", 0) == 3
        if not listed or is_sparse(value) or len(value) == 0:
            raise ValueError(f"{name} must be a list or a dict, with one matrix for each action.")
        if isinstance(value, Mapping):
            names, _ = distinct(list(value))
            return cls([value[action] for action in names], names)
        return cls(list(value))


def names_actions(value: Array) -> bool:
    """Return whether the value itself says that it goes by action. A SciPy matrix may be a dict."""
    return isinstance(value, Mapping | ByAction) and not is_sparse(value)


@dataclass(frozen=True)
class Moves:
    """Reads the argument called `name`, and teaches the two axes any labels that it has.

    Attributes:
        square: whether the next states are `states` again, as they are outside games.
        probabilities: whether rows sum to 1, so that percentages can be recognised.
    """

    name: str
    states: Axis
    actions: Axis
    square: bool = True
    probabilities: bool = True

    def read(self, value: Array) -> AwaitingColumns:
        """Put the value's rows in order, and return a function that does so for its columns."""
        if names_actions(value) or self._lists_actions(value):
            return self._by_action(ByAction.of(value, self.name))
        if isinstance(value, list | tuple) and any(as_table(v, self.name) for v in value[:1]):
            self._warn_if_list_is_ambiguous(value)
            return self._by_state(value)
        if (table := self._table(value, self.name)) is not None:
            return self._by_pair(table)
        self._warn_if_list_is_ambiguous(value)
        if isinstance(value, Kernel) and axes_of(value)[1].named:
            return lambda targets: self._unformed(value, targets)
        self.states.by_position(self.name)
        self.actions.by_position(self.name)
        return lambda targets: value

    def _table(self, value: Array, name: str) -> Table | None:
        """Return the value as a labelled table, or None if it has no labels."""
        if not self.probabilities:
            return labelled(value, name)
        if self.square or isinstance(value, Kernel):
            return probability_table(value, name)
        table = as_table(value, name, probabilities=True)
        if table is not None and table.long:
            table = _bipartite(table)
        return labelled(table, name)

    def _lists_actions(self, value: Array) -> bool:
        """Return whether it is a list that can only hold a matrix for each action."""
        if not isinstance(value, list | tuple) or not value:
            return False
        if any(is_sparse(part) or isinstance(part, SparseKernel) for part in value):
            return True
        first = as_table(value[0], self.name, probabilities=self.probabilities)
        if first is None or not rows_of(first, self.name).named:
            return False
        if first.long:
            return True
        rows_are_states = same(first.rows, first.columns) or same(first.rows, self.states.labels)
        rows_are_actions = self.actions.named and same(first.rows, self.actions.labels)
        return rows_are_states and not rows_are_actions

    def _warn_if_list_is_ambiguous(self, value: Array) -> None:
        """Warn of a list of S matrices of S rows, which other tools read as one for each action."""
        if not isinstance(value, list | tuple) or len(value) < 2:
            return
        shapes = {tuple(getattr(part, "shape", ())) for part in value}
        shape = shapes.pop()
        if shapes or len(shape) != 2 or shape[0] != len(value):
            return
        first = as_table(value[0], self.name, probabilities=self.probabilities)
        if self.actions.size not in (None, len(value)) or (first and first.rows is not None):
            return
        whole = unchecked_tensor(value, self.name).detach()
        if not torch.equal(whole, whole.transpose(0, 1)):
            keyword = "as transitions_by_action, or " if self.name == "transitions" else ""
            warn(
                f"{self.name} is a list of matrices, and there are as many actions as states. It "
                "was read as one matrix for each state, with a row for each action. If it has one "
                f"for each action, pass it {keyword}as a dict by action. If not, stack it into "
                "one array.",
                InputWarning,
            )

    def _by_action(self, given: ByAction) -> AwaitingColumns:
        """Read one matrix for each action."""
        count, names = len(given.matrices), given.names or self._hinted(given.hints)
        places = self.actions.places(Axis(count, names, f"the actions of {self.name}"))
        if count != self.actions.size:
            raise ValueError(
                f"{self.name} must have one matrix for each of the {self.actions.size} actions, "
                f"not {count}."
            )
        titles = [f"{self.name}[{label!r}]" for label in given.names or range(count)]
        pending = [self._matrix(*pair) for pair in zip(given.matrices, titles, strict=True)]
        order = range(count) if places is None else places.argsort()

        def finish(targets: Axis) -> Array:
            matrices = [
                _checked(pending[a](targets), titles[a], self.states, targets) for a in order
            ]
            return _interleaved(matrices, self.name)

        return finish

    def _hinted(self, hints: Sequence[str]) -> list[Label] | None:
        """Return the actions that the hints name, as "wait" and "P_wait" do, if each names one."""
        actions = self.actions.labels
        if not hints or actions is None or not self.actions.named:
            return None
        if same(hints, actions):
            return list(hints)
        words = [{key(word) for word in re.split(r"[\W_]+", hint)} for hint in hints]
        found = [[action for action in actions if key(action) in own] for own in words]
        named = [matches[0] for matches in found if len(matches) == 1]
        return named if len(named) == len(hints) and same(named, actions) else None

    def _matrix(self, value: Array, name: str) -> AwaitingColumns:
        """Read one action's matrix."""
        table = self._table(value, name)
        if isinstance(value, Kernel) and table is None and axes_of(value)[1].named:
            sources, targets = (list(axis.labels or ()) for axis in axes_of(value))
            table = Table(value.to_dense().detach().numpy(), sources, targets)
        if table is None or table.values.ndim != 2:
            self.states.by_position(name)
            return lambda targets: value if table is None else table.values
        if self.square and not table.long:
            values = aligned_square(table, name, self.states)
            return lambda targets: values
        rows = self.states.places(replace(rows_of(table, name), partial=table.long))
        return self._with_columns(table, name, rows, self.states.size)

    def _by_state(self, value: Sequence[Array]) -> AwaitingColumns:
        """Read a list with a table for each state, whose rows are the actions."""
        self.states.by_position(self.name)
        return lambda targets: [
            aligned(part, f"{self.name}[{s}]", [self.actions, targets])
            for s, part in enumerate(value)
        ]

    def _by_pair(self, table: Table) -> AwaitingColumns:
        """Read one table, with a row for each state and action."""
        name, states, actions = self.name, self.states, self.actions
        if table.values.ndim != 2:
            states.by_position(name)
            return lambda targets: table.values
        one_action = table.long or table.values.shape[0] == states.size
        if has_pairs(table) and not same(table.rows, table.columns):
            rows = pair_places(table, name, states, actions)
        elif one_action and actions.size in (None, 1):
            return self._matrix(table, name)
        elif table.long:
            raise ValueError(f"{name} needs a column of actions: there are {actions.size}.")
        elif (rows := self._written_pairs(table)) is None:
            return lambda targets: self._by_position(table, targets)
        return self._with_columns(table, name, rows, (states.size or 0) * (actions.size or 0))

    def _written_pairs(self, table: Table) -> Any:
        """Return s·A + a for each row of a table with one column of labels, or else None.

        A label may spell out its pair, as "low wait" does, or name the state alone.
        """
        given, S, A = rows_of(table, self.name), self.states.size or 0, self.actions.size or 0
        if given.labels is None or not given.named:
            return None
        plain = [re.sub(r"[\W_]", "", str(label)) for label in given.labels]
        pairs = [(self.states[s], self.actions[a]) for s in range(S) for a in range(A)]
        for spell in ("{0}{1}", "{1}{0}"):
            spelt = [re.sub(r"[\W_]", "", spell.format(*pair)) for pair in pairs]
            if same(plain, spelt):
                places = Axis(S * A, spelt).places(Axis(S * A, plain))
                return np.arange(S * A) if places is None else places
        found, codes = distinct(given.labels)
        if len(found) == S and (np.bincount(codes) == A).all():
            self.actions.by_position(self.name)
            places = self.states.places(Axis(S, found, given.source))
            return np.argsort(np.argsort(codes if places is None else places[codes], kind="stable"))
        warn(
            f"The labels of the rows of {self.name} are not pairs of a state and an action, so "
            "the rows were taken in the order s·A + a. Give two columns of labels to settle it.",
            InputWarning,
        )
        return None

    def _by_position(self, table: Table, targets: Axis) -> Array:
        """Read rows without labels. As in a square table, they follow the columns' order."""
        given, rows = columns_of(table, self.name), None
        columns = targets.places(given)
        A, left_over = divmod(table.values.shape[0], self.states.size or 1)
        if self.square and columns is not None and not left_over:
            warn_of_one_side(self.name, given.source)
            rows = (columns[:, None] * A + np.arange(A)).ravel()
        self.actions.by_position(self.name)
        return moved(table.values, [rows, columns], [None, None])

    def _with_columns(
        self, table: Table, name: str, rows: np.ndarray | None, height: int | None
    ) -> AwaitingColumns:
        """Return the function that puts a table's columns in order, and its rows at `rows`."""

        def finish(targets: Axis) -> Array:
            columns = targets.places(replace(columns_of(table, name), partial=table.long))
            return moved(table.values, [rows, columns], [height, targets.size])

        return finish

    def _unformed(self, kernel: Kernel, targets: Axis) -> Kernel:
        """Return a kernel that stores no matrix. Refuse it if its states are in another order."""
        if targets.places(replace(axes_of(kernel)[1], source=self.name)) is not None:
            raise ValueError(
                f"{self.name} is a product of kernels, which cannot be reordered here. "
                f"Put {targets.source} in the order of its states."
            )
        return kernel


def _bipartite(table: Table) -> Table:
    """Return a long table without its empty rows and columns, the other player's states."""
    rows, columns = (np.flatnonzero(abs(table.values).sum(axis)) for axis in (1, 0))
    return replace(
        table,
        values=table.values[rows][:, columns],
        rows=[(table.rows or [])[i] for i in rows],
        columns=[(table.columns or [])[j] for j in columns],
        notes=tuple(note for note in table.notes if DEAD_ENDS not in note),
    )


def _checked(matrix: Array, name: str, states: Axis, targets: Axis) -> Array:
    """Return one action's matrix, after checking its shape."""
    if not (is_sparse(matrix) or isinstance(matrix, SparseKernel)):
        matrix = unchecked_tensor(matrix, name, copy=False)
    states.size = states.size or (matrix.shape[0] if matrix.shape else None)
    if tuple(matrix.shape) != (states.size, targets.size):
        raise ValueError(
            f"{name} must have shape (states, next states) = {(states.size, targets.size)}, "
            f"not {tuple(matrix.shape)}."
        )
    return matrix


def _interleaved(matrices: Sequence[Array], name: str) -> Array:
    """Return one matrix whose row s·A + a is row s of matrix a. It is sparse if any of them is."""
    if all(isinstance(matrix, Tensor) and not is_sparse(matrix) for matrix in matrices):
        return torch.stack(list(matrices), 1)
    A, (S, targets) = len(matrices), matrices[0].shape
    patterns, values = zip(*(as_sparse(matrix, name) for matrix in matrices), strict=True)
    indices = [coordinates(pattern) for pattern in patterns]
    rows = torch.cat([index[0] * A + a for a, index in enumerate(indices)])
    index = torch.stack([rows, torch.cat([index[1] for index in indices])])
    entries, shape = torch.cat(values), (S * A, targets)
    if entries.requires_grad:
        return torch.sparse_coo_tensor(index, entries, shape, check_invariants=False)
    return scipy.sparse.csr_array((entries.numpy(), tuple(index.numpy())), shape=shape)
