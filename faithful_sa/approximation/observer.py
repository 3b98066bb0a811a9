"""When a callback is called, and what it is shown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from faithful_sa.core.inputs import as_count, require_callback
from faithful_sa.core.results import Progress


@dataclass(frozen=True)
class Callbacks:
    function: Callable[[Progress], Mapping[str, float] | None] | None
    every: int | None
    export: Callable[[Tensor], Tensor]
    costly: bool
    history: list[dict[str, float]]
    before: int = 0  # the steps of earlier stages
    steps: int = 0

    def __post_init__(self) -> None:
        require_callback(self.function)
        if self.every is not None:
            as_count(self.every, "callback_every")

    def for_stage(self, before: int, steps: int) -> "Callbacks | None":
        return None if self.function is None else replace(self, before=before, steps=steps)

    def next_step(self, step: int) -> int:
        if self.every is not None:
            gap = self.every - (self.before + step) % self.every
        else:
            # Even on a log axis at first, then even on a linear one. The steps come from a fixed
            # sequence, so that a resumed run shows the same ones.
            shown, widest = 0, math.inf if self.costly else math.ceil(self.steps / 100)
            while shown <= step:
                ratio_gap = (self.before + shown) // (1 if self.costly else 8)
                shown += int(min(max(ratio_gap, 1), widest))
            gap = shown - step
        return min(step + int(gap), self.steps)

    def show(self, step: int, w: Tensor) -> None:
        assert self.function is not None
        step += self.before
        w = w.clone()
        row = self.function(Progress(step=step, w=self.export(w), history=self.history, _iterate=w))
        if isinstance(row, Mapping):
            self.history.append({"step": step, **{key: float(row[key]) for key in row}})
