"""What a model says of itself, so that tables and printing need not know its type."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from faithful_sa.core.labels import Label


@dataclass(frozen=True, kw_only=True)
class Outline:
    """A model's description of its v and its decisions.

    Attributes:
        axes: the name and length of each axis of v; empty if they are not known.
        facts: what else a person wants to know, such as β.
        decide: from w to the decisions by name. Those shaped like v are columns of its table.
        quantity: what an entry of v is.
        labels: by the name of an axis, the user's labels. Without them, it is numbered from 0.
        options: by the name of a decision, the user's labels of what its numbers choose among.
        elsewhere: the decisions that are taken in other states than v's, whatever their shape.
    """

    axes: Mapping[str, int] = field(default_factory=dict)
    facts: tuple[str, ...] = ()
    decide: Callable[[Tensor], dict[str, Tensor]] = lambda w: {}
    quantity: str = "value"
    labels: Mapping[str, Sequence[Label] | None] = field(default_factory=dict)
    options: Mapping[str, Sequence[Label] | None] = field(default_factory=dict)
    elsewhere: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.axes.values())

    def __str__(self) -> str:
        return ", ".join([*(counted(n, name) for name, n in self.axes.items()), *self.facts])


def counted(count: int, name: str) -> str:
    """Return the count with its noun, such as "1 state" or "2,000 states"."""
    return f"1 {name}" if count == 1 else f"{count:,} {name}s"


def outline_of(model: object) -> Outline:
    """Return the model's outline, or an empty one if it has none, like a user's oracle."""
    outline = model.outline() if callable(getattr(model, "outline", None)) else None  # type: ignore[attr-defined]
    return outline if isinstance(outline, Outline) else Outline()
