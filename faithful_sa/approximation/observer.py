"""When a callback is called, and what it is shown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from faithful_sa.core.inputs import as_count, require_callback
from faithful_sa.core.results import Progress

# By default, calls are evenly spaced on a log axis at first, and then on a linear one. The gap is
# an eighth of the steps so far, until it reaches a hundredth of the stage.
_STEPS_PER_GAP, _EVEN_CALLS = 8, 100


@dataclass(frozen=True)
class Callbacks:
    """The user's callback, as the `Observer` of a solver's loop.

    Attributes:
        function, every: the arguments `callback` and `callback_every` of `approximate`.
        export: puts the solver's iterates into the user's form.
        costly: whether reading the estimate takes a solve. It is then read as the steps double.
        history: the rows that the callback has returned.
        before, steps: the steps of earlier stages, and of this one.
    """

    function: Callable[[Progress], Mapping[str, float] | None] | None
    every: int | None
    export: Callable[[Tensor], Tensor]
    costly: bool
    history: list[dict[str, float]]
    before: int = 0
    steps: int = 0

    def __post_init__(self) -> None:
        require_callback(self.function)
        if self.every is not None:
            as_count(self.every, "callback_every")

    def for_stage(self, before: int, steps: int) -> "Callbacks | None":
        """Return the observer for a stage, or None if there is no callback."""
        return None if self.function is None else replace(self, before=before, steps=steps)

    def next_step(self, step: int) -> int:
        """Return the first step of this stage after `step` at which the callback is called."""
        if self.every is not None:
            return min(step + self.every - (self.before + step) % self.every, self.steps)
        # The sequence always begins at 0, so that a resumed run shows the same steps.
        shown = 0
        while shown <= step:
            shown += self._default_gap(shown)
        return min(shown, self.steps)

    def _default_gap(self, step: int) -> int:
        so_far = self.before + step
        if self.costly:
            return max(so_far, 1)
        return min(max(so_far // _STEPS_PER_GAP, 1), math.ceil(self.steps / _EVEN_CALLS))

    def show(self, step: int, w: Tensor) -> None:
        """Call the callback with a copy of the replicas' estimates, and keep what it returns."""
        assert self.function is not None
        step += self.before
        w = w.clone()
        row = self.function(Progress(step=step, w=self.export(w), history=self.history, _iterate=w))
        if isinstance(row, Mapping):
            self.history.append({"step": step, **{key: float(row[key]) for key in row}})
