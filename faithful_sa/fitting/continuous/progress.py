"""The state of a training run with continuous choices, and the arrays that a file holds of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, get_type_hints

from torch import Tensor

from faithful_sa.fitting.continuous.maximiser import PeriodFit
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import Points


@dataclass(frozen=True)
class Progress:
    """All that training needs to go on. The fields of a `PeriodFit` name its arrays in a file.

    Attributes:
        w: for each period, or one for all. It is empty before the first pass.
        states: where some of the next pass's paths start.
        history: a row for each pass so far.
        earlier: without a horizon, the w before this one, to go back to after a setback.
    """

    format_version: ClassVar[int] = 2

    w: list[PeriodFit] = field(default_factory=list)
    states: Points | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    earlier: list[PeriodFit] = field(default_factory=list)

    def finished(self) -> "Progress":
        """Return it without what only a further pass would need."""
        return replace(self, states=None, earlier=[])

    def lengths(self) -> dict[str, int]:
        states = 0 if self.states is None else len(self.states)
        return {"w": len(self.w), "earlier": len(self.earlier), "states": states}

    def arrays(self) -> dict[str, Tensor]:
        arrays: dict[str, Tensor] = {}
        for group, fits in (("w", self.w), ("earlier", self.earlier)):
            for t, fit in enumerate(fits):
                arrays.update(_flattened(fit, f"{group}/{t}"))
        if self.states is not None:
            states = self.states.expanded(self.states.shape)
            arrays |= {f"states/index/{name}": x for name, x in states.index.items()}
            arrays |= {f"states/values/{name}": x for name, x in states.values.items()}
        return arrays

    @classmethod
    def restored(
        cls, model: Declaration, header: Mapping[str, Any], arrays: Mapping[str, Tensor]
    ) -> "Progress":
        """Return the progress that has these `arrays`, and the rest in `header`."""

        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

        lengths, states = header["lengths"], None
        if lengths["states"]:
            shape = (lengths["states"],)
            states = Points(model, under("states/index/"), under("states/values/"), shape)
        w, earlier = (
            [_rebuilt(PeriodFit, f"{group}/{t}", arrays) for t in range(lengths[group])]
            for group in ("w", "earlier")
        )
        return cls(w, states, header["history"], earlier)


def _flattened(part: Any, key: str) -> Iterator[tuple[str, Tensor]]:
    """Yield the tensors in nested named tuples, each with the path of its fields."""
    if isinstance(part, Tensor):
        yield key, part
        return
    for name, inner in part._asdict().items():
        yield from _flattened(inner, f"{key}/{name}")


def _rebuilt(kind: type, key: str, arrays: Mapping[str, Tensor]) -> Any:
    """Return the nested named tuple of this kind that `_flattened` took apart."""
    if kind is Tensor:
        return arrays[key]
    fields = get_type_hints(kind).items()
    return kind(*(_rebuilt(inner, f"{key}/{name}", arrays) for name, inner in fields))
