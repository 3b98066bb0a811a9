"""A panel of observed choices, reduced to the distinct (state, choice) pairs and their counts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.labels import Label, shown
from faithful_sa.core.lookup import REPEATED, UNKNOWN, look_up
from faithful_sa.files.cells import number
from faithful_sa.files.columns import Column, labels_of
from faithful_sa.files.records import Records, read_records
from faithful_sa.models.mdp import MDP
from faithful_sa.program.program import Program

_SYNONYMS = {
    "state": ("states",),
    "action": ("choice", "decision", "actions", "choices", "decisions"),
}
_OFF_GRID = 1e-3  # of the step at a grid point, which allows for numbers that were printed


class DiscreteChoice(NamedTuple):
    """What the likelihood needs of a model. States and choices are numbered as flat grids."""

    states: Mapping[str, Sequence[Label]]
    choices: Mapping[str, Sequence[Label]]
    log_probabilities: Callable[[Tensor, Tensor, Tensor], Tensor]  # from w, states and choices


def as_logit(model: Any, seen: Callable[[str], bool]) -> DiscreteChoice:
    """A shock that the records have not `seen` is averaged out."""
    if not isinstance(model, MDP | Program):
        raise ValueError(f"make must return an MDP or a Program, not {type(model).__name__}.")
    if isinstance(model, Program) and (intervals := list(model.as_declaration().intervals)):
        raise ValueError(
            f"maximum_likelihood needs finite choices, and {intervals[0]!r} is an Interval, whose "
            "values have no probabilities. List its values, or estimate by the method of moments: "
            "match model.means to the data."
        )
    parts = model.as_declaration() if isinstance(model, Program) else model.as_primitives().choice
    scale = parts.scale
    if scale is None:
        raise ValueError(
            "make must return a model with taste_shock_scale > 0. Without taste shocks, every "
            "choice but the best has probability 0."
        )
    return _of_program(model, seen) if isinstance(model, Program) else _of_mdp(model, scale)


def _of_mdp(model: MDP, scale: Tensor) -> DiscreteChoice:
    def log_probabilities(w: Tensor, states: Tensor, choices: Tensor) -> Tensor:
        return Choice(scale=scale).log_probabilities(w)[states, choices]

    outline = model.outline()
    states = outline.labels.get("state") or range(len(model.start))
    actions = outline.options.get("policy") or range(model.start.shape[1])
    return DiscreteChoice({"state": states}, {"action": actions}, log_probabilities)


def _of_program(model: Program, seen: Callable[[str], bool]) -> DiscreteChoice:
    declared, outline = model.as_declaration(), model.outline()
    names = [name for name in outline.axes if name not in declared.shocks or seen(name)]
    axes, options = (
        {name: labels.get(name) or declared.values[name].tolist() for name in group}
        for group, labels in ((names, outline.labels), (declared.choices, outline.options))
    )

    def log_probabilities(w: Tensor, states: Tensor, choices: Tensor) -> Tensor:
        index: dict[str, np.ndarray] = {}
        for flat, group in ((states, axes), (choices, options)):
            if group:
                places = np.unravel_index(flat.numpy(), [*map(len, group.values())])
                index |= dict(zip(group, places, strict=True))
        return model.log_choice_probabilities(w, index)

    return DiscreteChoice(axes, options, log_probabilities)


@dataclass(frozen=True, eq=False)
class Panel:
    columns: frozenset[str]  # the axes of the states that it has
    states: Tensor  # of each distinct pair
    choices: Tensor
    counts: np.ndarray
    first_rows: np.ndarray  # where each pair is first seen
    clusters: scipy.sparse.csr_array | None  # the counts within each cluster


def read_panel(data: Any, model: Any, cluster: Label | None) -> tuple[Panel, Records, list[str]]:
    """The panel, the records behind it, and what the user must be warned of."""
    whole = as_logit(model, lambda name: True)
    headings = [x for name in (*whole.states, *whole.choices) for x in _headings(name)]
    records = read_records(data, labels=[*headings, cluster])
    if not len(records.frame):
        raise ValueError(f"{records.source} has no rows.")
    if isinstance(model, Program):
        records = _with_vectors_numbered(records, model)
    logit, doubts = as_logit(model, lambda name: records.find(name) is not None), [*records.notes]
    records.require_apart(*map(_headings, (*logit.states, *logit.choices)))
    state, choice = (_flat(records, axes, doubts) for axes in (logit.states, logit.choices))
    width = int(choice.max()) + 1
    pairs, first, pair, counts = np.unique(state * width + choice, True, True, True)
    clusters = None
    if cluster is not None:
        column = Column(records, cluster)
        codes, (labels,) = column.codes(), labels_of(column)
        doubts += column.merging_warnings(labels, "cluster")
        numbers: dict[Label, int] = {}
        group = np.array([numbers.setdefault(label, len(numbers)) for label in labels])[codes]
        clusters = scipy.sparse.csr_array((np.ones(len(pair)), (group, pair)))
    states, choices = map(torch.from_numpy, np.divmod(pairs, width))
    panel = Panel(frozenset(logit.states), states, choices, counts.astype(float), first, clusters)
    return panel, records, doubts


def _with_vectors_numbered(records: Records, model: Program) -> Records:
    """A vector shock `e` may come as `e_0`, `e_1`, …, as `simulate` writes it."""
    declared = model.as_declaration()
    for name in declared.shocks.keys() & declared.values.keys():
        headings, vectors = declared.variables[name].headings(name), declared.values[name].detach()
        if name in headings or all(records.find(heading) is None for heading in headings):
            continue
        seen = np.stack([records.numbers(heading) for heading in headings], 1)
        gaps, nearest = scipy.spatial.KDTree(vectors).query(np.nan_to_num(seen))
        unknown = ~np.isfinite(seen).all(1) | (gaps > _OFF_GRID * vectors.std(0).norm().item())
        fault = f"is none of the model's values, by {', '.join(headings)}"
        records.refuse(name, records.frame.index[unknown], fault)
        records = replace(records, frame=records.frame.assign(**{name: nearest}))
    return records


def _headings(name: str) -> tuple[str, ...]:
    return name, *_SYNONYMS.get(name, ())


def _flat(records: Records, axes: Mapping[str, Sequence[Label]], doubts: list[str]) -> np.ndarray:
    flat = np.zeros(len(records.frame), np.int64)
    for name, labels in axes.items():
        column = Column(records, *_headings(name))
        codes, places = column.codes(), _places(column, labels)
        if (places < 0).any():
            _refuse_unmatched(column, codes, places, labels)
        # Numbers are meant to be matched to the nearest point, however they were rounded.
        written = zip(column.written, places.tolist(), strict=True)
        meanings = [place if isinstance(cell, str) else (cell,) for cell, place in written]
        doubts += column.merging_warnings(meanings, "value")
        flat = flat * len(labels) + places[codes]
    return flat


def _places(column: Column, labels: Sequence[Label]) -> np.ndarray:
    """Where each distinct cell is among the model's labels, by the first reading that fits all."""
    written = list(column.written)
    places = look_up(written, labels, _OFF_GRID)
    if (places != UNKNOWN).all():
        return places
    (typed,) = labels_of(column)
    stored = [column.stata_codes.get(cell, cell) for cell in written]
    spelt = [_spelt_number(cell) for cell in typed]
    readings = (spelt, stored, [*map(str, written)])  # the model may have tuples as text
    others = (look_up(reading, labels, _OFF_GRID) for reading in readings)
    return min([places, *others], key=lambda found: np.count_nonzero(found == UNKNOWN))


def _spelt_number(cell: Label) -> Label:
    """Text such as "0,5" or "25%" as a number, unless it has two readings."""
    values = {number(cell, mark) for mark in ".,"} - {None} if isinstance(cell, str) else set()
    return values.pop() if len(values) == 1 else cell


def _refuse_unmatched(
    column: Column, codes: np.ndarray, places: np.ndarray, labels: Sequence[Label]
) -> None:
    bad = places[codes] < 0
    row, (cells,) = int(bad.argmax()), labels_of(column)
    fault = "which the model does not have"
    if places[codes[row]] == REPEATED:
        fault = "which the model has more than once, so give it distinct values"
    raise ValueError(
        f"{column.records.place(row)}: {column.cells.name} is {cells[codes[row]]!r}, {fault}. "
        f"Its values are {shown(list(labels))}."
        + f" {bad.sum():,} rows are like that."
        * bool(bad.sum() > 1)
    )
