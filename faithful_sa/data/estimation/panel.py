"""A panel of observed choices, reduced to the distinct (state, choice) pairs and their counts."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.labels import Label, key, shown
from faithful_sa.files.records import Records
from faithful_sa.models.mdp import MDP
from faithful_sa.program.program import Program

_SYNONYMS = {"action": ("choice", "decision")}
_OFF_GRID = 1e-3  # of the gap between grid points, which allows for numbers that were printed


class Logit(NamedTuple):
    """What the likelihood needs of a model. States and choices are numbered as flat grids."""

    states: Mapping[str, Sequence[Label]]
    choices: Mapping[str, Sequence[Label]]
    log_probabilities: Callable[[Tensor, Tensor, Tensor], Tensor]  # from w, states and choices


def as_logit(model: Any, seen: Callable[[str], bool]) -> Logit:
    """A shock that the records have not `seen` is averaged out."""
    if not isinstance(model, MDP | Program):
        raise ValueError(f"make must return an MDP or a Program, not {type(model).__name__}.")
    parts = model.as_declaration() if isinstance(model, Program) else model.as_primitives().choice
    scale = parts.scale
    if scale is None:
        raise ValueError(
            "make must return a model with taste_shock_scale > 0. Without taste shocks, every "
            "choice but the best has probability 0."
        )
    return _of_program(model, seen) if isinstance(model, Program) else _of_mdp(model, scale)


def _of_mdp(model: MDP, scale: Tensor) -> Logit:
    def log_probabilities(w: Tensor, states: Tensor, choices: Tensor) -> Tensor:
        return Choice(scale=scale).log_probabilities(w)[states, choices]

    outline = model.outline()
    states = outline.labels.get("state") or range(len(model.start))
    actions = outline.options.get("policy") or range(model.start.shape[1])
    return Logit({"state": states}, {"action": actions}, log_probabilities)


def _of_program(model: Program, seen: Callable[[str], bool]) -> Logit:
    declared = model.as_declaration()
    names = [name for name in model.outline().axes if name not in declared.shocks or seen(name)]
    axes, options = (
        {name: declared.values[name].tolist() for name in group}
        for group in (names, declared.choices)
    )

    def log_probabilities(w: Tensor, states: Tensor, choices: Tensor) -> Tensor:
        index: dict[str, np.ndarray] = {}
        for flat, group in ((states, axes), (choices, options)):
            if group:
                places = np.unravel_index(flat.numpy(), [*map(len, group.values())])
                index |= dict(zip(group, places, strict=True))
        return model.log_choice_probabilities(w, index)

    return Logit(axes, options, log_probabilities)


@dataclass(frozen=True, eq=False)
class Panel:
    columns: frozenset[str]  # the axes of the states that it has
    states: Tensor  # of each distinct pair
    choices: Tensor
    counts: np.ndarray
    first_rows: np.ndarray  # where each pair is first seen
    clusters: scipy.sparse.csr_array | None  # the counts within each cluster

    @classmethod
    def of(cls, records: Records, logit: Logit, cluster: Label | None) -> "Panel":
        if not len(records.frame):
            raise ValueError(f"{records.source} has no rows.")
        state, choice = (_flat(records, axes) for axes in (logit.states, logit.choices))
        width = int(choice.max()) + 1
        pairs, first, pair, counts = np.unique(state * width + choice, True, True, True)
        clusters = None
        if cluster is not None:
            group = _codes(records, records.column(cluster))[0]
            clusters = scipy.sparse.csr_array((np.ones(len(pair)), (group, pair)))
        states, choices = map(torch.from_numpy, np.divmod(pairs, width))
        return cls(frozenset(logit.states), states, choices, counts.astype(float), first, clusters)


def _flat(records: Records, axes: Mapping[str, Sequence[Label]]) -> np.ndarray:
    flat = np.zeros(len(records.frame), np.int64)
    for name, labels in axes.items():
        column = records.column(name, *_SYNONYMS.get(name, ()))
        codes, seen = _codes(records, column)
        places = _places(seen, labels)[codes]
        if (unknown := places < 0).any():
            row = int(unknown.argmax())
            raise ValueError(
                f"{records.place(row)}: {column.name} is {seen[codes[row]]!r}, which the model "
                f"does not have. Its values are {shown(list(labels))}.{_others(unknown)}"
            )
        flat = flat * len(labels) + places
    return flat


def _codes(records: Records, column: Any) -> tuple[np.ndarray, list[Label]]:
    codes, seen = column.factorize()
    if (missing := codes < 0).any():
        raise ValueError(
            f"{records.place(int(missing.argmax()))}: {column.name} is missing.{_others(missing)} "
            "Fill such rows in, or drop them yourself."
        )
    return codes, seen.tolist()


def _others(bad: np.ndarray) -> str:
    return f" {bad.sum():,} rows are like that." * bool(bad.sum() > 1)


def _places(seen: list[Label], labels: Sequence[Label]) -> np.ndarray:
    """Where each of `seen` is among `labels`, or −1."""
    exact = {label: i for i, label in enumerate(labels)}
    loose = {key(label): i for i, label in enumerate(labels)}
    loose = loose if len(loose) == len(exact) else {}
    places = np.array([exact[x] if x in exact else loose.get(key(x), -1) for x in seen])
    if all(isinstance(label, numbers.Real) for label in labels) and len(labels) > 1:
        grid = np.array(labels, float)
        gap = np.diff(np.sort(grid)).min()
        for i in np.flatnonzero(places < 0):
            if isinstance(value := seen[i], numbers.Real):
                distances = np.abs(grid - float(value))
                places[i] = distances.argmin() if distances.min() <= _OFF_GRID * gap else -1
                if places[i] < 0:
                    break  # one is enough to refuse
    return places
