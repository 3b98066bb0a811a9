"""What a solution says of itself: notes for its message, and warnings about its grid."""

from collections import Counter

import torch
from torch import Tensor

from faithful_sa.core.equation import Remarks
from faithful_sa.core.errors import GridWarning
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.model.points import size
from faithful_sa.program.results import coarseness
from faithful_sa.program.results.edges import MUCH_OF_THE_TIME, Edges
from faithful_sa.program.results.refinable import is_grid, is_interpolated, stays_on_points
from faithful_sa.program.stage.policy import Policy

GRID_ERROR_IS_APART = "The grid's own error is apart from that, and model.accuracy estimates it."


@torch.no_grad()
def remarks(policy: Policy, *, with_coarseness: bool = True) -> Remarks:
    """Return the notes and the warnings, with the policy for the result to keep."""
    texts = _edge_warnings(policy)
    if isinstance(policy.maximum, ContinuousMaximum):
        notes = [_method(policy.maximum)]
        texts += coarseness.warnings(policy) if with_coarseness else []
    else:
        notes = _notes_on_lists(policy)
    return Remarks(notes, [GridWarning(text) for text in texts], policy)


@torch.no_grad()
def warnings_under(policy: Policy, law: Tensor) -> list[str]:
    """Return the warnings that only this law over the nodes shows, and `solve` could not give.

    Mass may pile up at a grid's top after a slow drift, or from entrants that start near it.
    """
    grid = policy.grid
    shaped, names = law.view(tuple(grid.nodes.values())), list(grid.nodes)
    at_the_tops = (shaped.select(names.index(name), -1).sum() for name in grid.period.rules)
    if all(mass <= MUCH_OF_THE_TIME for mass in at_the_tops) or _edge_warnings(policy):
        return []
    return _edge_warnings(policy, law)


def _edge_warnings(policy: Policy, law: Tensor | None = None) -> list[str]:
    grid, edges = policy.grid, Edges(policy, law)
    rules = [rule for rule in grid.period.rules.values() if not rule.function.result.labels]
    if policy.model.intervals:
        texts = [edges.extrapolated(rule) for rule in rules]
    else:
        loose = [rule for rule in rules if not stays_on_points(grid, rule)]
        texts = [edges.leaving(rule) or edges.cut_off(rule) for rule in loose]
        if not any(texts):
            texts = [edges.binding(name, rules) for name in grid.choices]
    return [text for text in texts if text]


def _notes_on_lists(policy: Policy) -> list[str]:
    """Say what the bound leaves out: interpolation, and choices between those listed."""
    grid, notes = policy.grid, []
    if between := [n for n, rule in grid.period.rules.items() if is_interpolated(grid, rule)]:
        notes.append(
            f"The bound is for the grid problem, in which the next {' and '.join(between)} is "
            "shared between its neighbours on the grid."
        )
    if listed := [name for name, values in policy.model.choices.items() if is_grid(values)]:
        notes.append(
            f"If {' or '.join(listed)} may lie between its listed values, the grid's own error is "
            "apart from the bound, and may be far larger. model.accuracy estimates it."
        )
    return notes


def _method(maximum: ContinuousMaximum) -> str:
    """Say which method made the choices, and why no faster one did."""
    periods = list(maximum.periods)
    if len(periods) > 1:  # the last period often has no future, and so takes another method
        periods.pop()
    (kind, count), *others = Counter(period.maximiser for period in periods).most_common()
    sentences: list[str] = []
    for method, number in [(kind, count), *others]:
        reason = next(period.reason for period in periods if period.maximiser is method)
        subject = f"In {number} of the periods they are" if sentences else "The choices are"
        name = "an unnamed method" if method is None else method.name
        sentences.append(f"{subject} by {name}{f', since {reason}' if reason else ''}.")
        if method is not None and method.note:
            sentences.append(method.note)
    exceptions = [found for period in maximum.periods if (found := period.exceptions())[0]]
    if exceptions:
        count, cells = sum(count for count, _ in exceptions), size(maximum.grid.cells)
        sentences.append(
            f"At {count:,} of the {cells:,} states they are by a search, since {exceptions[0][1]}."
        )
    return " ".join(sentences)
