"""Values of a model's variables at many points at once, on a grid or off it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration

Axes = dict[str, int]  # the length of each axis of a table, by name and in order
Shape = tuple[int, ...]

_common_shape = lru_cache(4096)(np.broadcast_shapes)  # a lookup is ten times faster


def size(axes: Mapping[str, int]) -> int:
    """Return the number of entries in a table with these axes."""
    return math.prod(axes.values())


def unravelled(flat: Tensor, axes: Axes) -> dict[str, Tensor]:
    """Return the position on each axis, from flat positions in a table. The last runs fastest."""
    if len(axes) == 1:
        return dict.fromkeys(axes, flat)
    index = {}
    for name in reversed(axes):
        index[name], flat = flat % axes[name], flat // axes[name]
    return index


def ravelled(index: Mapping[str, Tensor], axes: Axes) -> Tensor:
    """Return flat positions in a table, from the position on each axis."""
    flat = None
    for name, length in axes.items():
        flat = index[name] if flat is None else index[name].add(flat, alpha=length)
    return torch.zeros((), dtype=torch.int64) if flat is None else flat


@dataclass
class Variable:
    """What is known about one name in a model.

    Attributes:
        kind: "period", "state", "shock", "choice", "noise", "parameter" or "derived value".
        names: the variables that its value depends on. That is itself alone, unless it is derived.
            A parameter has none.
        shape: that of one value, which lies on the last axes of its tensors.
        whole: whether all its values are known to be whole numbers.
        shown: its type in tables, which is int64 or bool if its values were given as such.
        labels: its values, if they are text. Tensors then hold positions among them.
    """

    kind: str
    names: tuple[str, ...]
    shape: Shape = ()
    whole: bool = False
    shown: torch.dtype = torch.float64
    labels: tuple[str, ...] | None = None

    @property
    def varies(self) -> bool:
        """Whether its value differs between points, as a parameter's does not."""
        return bool(self.names)

    def shows(self, x: Tensor) -> np.ndarray:
        """Return values in the type that the user gave. Text is None where x is NaN."""
        x = x.detach()
        if self.labels is not None:
            return np.array([*self.labels, None], object)[x.nan_to_num(-1).long().numpy()]
        typed = x.to(self.shown)  # unless x is NaN, or a mean
        return (typed if typed.double().equal(x) else x).numpy()

    def headings(self, name: str) -> list[str]:
        """Return the names of its columns in a table: one for each entry of a vector."""
        width = math.prod(self.shape)
        return [f"{name}_{k}" for k in range(width)] if width > 1 else [name]


class Points:
    """A batch of points, such as the cells of a grid or the rows of a simulation.

    `points[name]` gives a variable's values. They broadcast to `shape`, before a vector's own axes.
    Parameters come from the model, and a derived value is computed when it is first read.

    Attributes:
        index: for variables that lie on their lists of values, the positions there.
        values: for the others, the values themselves. If a variable has both, these count.
    """

    def __init__(
        self,
        model: "Declaration",
        index: dict[str, Tensor],
        values: dict[str, Tensor] | None = None,
        shape: Shape | None = None,
    ) -> None:
        self.model, self.index, self.values = model, index, values or {}
        self.shape = self._broadcast((), index, self.values) if shape is None else shape
        self._known = dict(self.values)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._known:
            self._known[name] = self._looked_up(name)
        return self._known[name]

    def __contains__(self, name: str) -> bool:
        return name in self.index or name in self.values

    def __len__(self) -> int:
        return self.shape[0]

    def __or__(self, other: "Points") -> "Points":
        return self.plus(other.index, other.values)

    @property
    def requires_grad(self) -> bool:
        """Whether any of their own values needs a gradient."""
        return any(x.requires_grad for x in self.values.values())

    def plus(
        self, index: dict[str, Tensor] | None = None, values: dict[str, Tensor] | None = None
    ) -> "Points":
        """Return the points with these variables added or replaced. They may add axes."""
        index, values = index or {}, values or {}
        new, variables = index.keys() | values.keys(), self.model.variables
        kept_index = {name: i for name, i in self.index.items() if name not in new}
        kept_values = {name: x for name, x in self.values.items() if name not in new}
        shape = self._broadcast(self.shape, index, values)
        more = Points(self.model, kept_index | index, kept_values | values, shape)
        # What was computed already is kept, unless it depends on one of these.
        more._known |= {n: x for n, x in self._known.items() if new.isdisjoint(variables[n].names)}
        return more

    def with_known(self, values: dict[str, Tensor]) -> "Points":
        """Return the same points with an empty cache, except for these tensors."""
        return Points(self.model, self.index, self.values, self.shape).remembering(values)

    def remembering(self, values: dict[str, Tensor]) -> "Points":
        """Add the values of some variables at these points to their cache, and return them."""
        self._known |= values
        return self

    def shape_of(self, names: Iterable[str]) -> Shape:
        """Return the smallest shape to which these variables broadcast."""
        shapes = [self.index[name].shape for name in names if name in self.index]
        values = {name: self.values[name] for name in names if name in self.values}
        return _common_shape(*shapes, *self._point_shapes(values))

    def only(self, names: Iterable[str]) -> "Points":
        """Return the points with these variables alone, in the smallest shape that holds them."""
        index = {name: self.index[name] for name in names if name in self.index}
        values = {name: self.values[name] for name in names if name in self.values}
        return Points(self.model, index, values)

    def expanded(self, shape: Shape) -> "Points":
        """Return the points with an entry of each variable for every point of this shape."""
        index = {name: i.expand(shape) for name, i in self.index.items()}
        values = {
            name: x.expand(shape + self._vector_shape(name)) for name, x in self.values.items()
        }
        return Points(self.model, index, values, shape)

    def take(self, key: Any) -> "Points":
        """Return the points that `key` would pick from a tensor of their shape."""
        full = self.expanded(self.shape)
        index, values = ({n: x[key] for n, x in old.items()} for old in (full.index, full.values))
        shape = torch.empty((), dtype=torch.bool).expand(self.shape)[key].shape
        return Points(self.model, index, values, tuple(shape))

    def at_rows(self, some: np.ndarray) -> "Points":
        """Return some of these rows, with all that is known there but no gradients."""

        def picked(x: Tensor, own: Shape = ()) -> Tensor:
            if x.shape != (len(self), *own):  # it is the same in all rows
                return x
            return torch.from_numpy(x.numpy(force=x.requires_grad).take(some, 0))

        index = {name: picked(i) for name, i in self.index.items()}
        known = {name: picked(x, self._vector_shape(name)) for name, x in self._known.items()}
        values = {name: known[name] for name in self.values}
        return Points(self.model, index, values, (len(some),)).remembering(known)

    def flattened(self) -> "Points":
        """Return the points as rows, along one axis."""
        full, rows = self.expanded(self.shape), math.prod(self.shape)
        index = {name: i.reshape(rows).contiguous() for name, i in full.index.items()}
        values = {
            name: x.reshape(rows, *self._vector_shape(name)).contiguous()
            for name, x in full.values.items()
        }
        return Points(self.model, index, values, (rows,))

    def with_last_axis(self) -> "Points":
        """Return the points with one more axis, of length 1, after the others."""
        index = {name: i.unsqueeze(-1) for name, i in self.index.items()}
        values = {
            name: x.unsqueeze(-1 - len(self._vector_shape(name))) for name, x in self.values.items()
        }
        return Points(self.model, index, values, (*self.shape, 1))

    def first(self, where: Tensor) -> "Points":
        """Return the first point at which `where` holds."""
        shape = np.broadcast_shapes(self.shape, where.shape, (1,))
        return self.expanded(shape).take(where.expand(shape).nonzero()[:1].unbind(1))

    def described(self, names: Iterable[str] | None = None) -> str:
        """Return one point as text in the user's names, such as "z = 1, a = 0.5"."""
        names = [name for name in self.model.variables if name in self] if names is None else names
        texts = {name: self.text(self[name], self.model.variables[name]) for name in names}
        return ", ".join(f"{name} = {text}" for name, text in texts.items()) or "the only state"

    @staticmethod
    def text(x: Tensor, variable: Variable) -> str:
        """Return one value of a variable as text, for a message."""
        numbers = x.reshape(-1).tolist()
        if variable.labels and numbers[0] in range(len(variable.labels)):
            return repr(variable.labels[int(numbers[0])])
        listed = ", ".join(f"{number:.6g}" for number in numbers).replace("nan", "NaN")
        return f"[{listed}]" if len(numbers) > 1 else listed

    def _looked_up(self, name: str) -> Tensor:
        if name in self.model.parameters:
            return self.model.parameters[name]
        if name in self.model.derived:
            return self.model.derived[name](self)
        index = self.index[name]
        if self.model.variables[name].kind == "period":  # it passes its list after the last period
            return index.double()
        table = self.model.values[name]
        return table.index_select(0, index.reshape(-1)).view(index.shape + table.shape[1:])

    def _vector_shape(self, name: str) -> Shape:
        return self.model.variables[name].shape

    def _broadcast(
        self, shape: Shape, index: dict[str, Tensor], values: dict[str, Tensor]
    ) -> Shape:
        return _common_shape(shape, *[i.shape for i in index.values()], *self._point_shapes(values))

    def _point_shapes(self, values: dict[str, Tensor]) -> list[Shape]:
        """Return the shapes of these values, without the axes of a vector itself."""
        return [
            x.shape[: -len(own)] if (own := self._vector_shape(n)) else x.shape
            for n, x in values.items()
        ]


def joined(parts: Sequence[Points]) -> Points:
    """Return rows of points end to end, with the variables that the first has."""
    parts = [part.expanded(part.shape) for part in parts]
    index = {name: torch.cat([part.index[name] for part in parts]) for name in parts[0].index}
    values = {name: torch.cat([part[name] for part in parts]) for name in parts[0].values}
    return Points(parts[0].model, index, values, (sum(map(len, parts)),))
