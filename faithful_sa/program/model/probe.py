"""Tries a model's functions at a few points, for mistakes that would otherwise pass in silence."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, InputWarning, warn
from faithful_sa.core.noise import Noise, generator
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.lenient import wrapping
from faithful_sa.program.model.points import Points

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration

_TRIED = 61  # points: a number that no vector's length is likely to equal
_CANDIDATES = 4096  # from which possible ones are picked
_NEGLIGIBLE = 1e-9  # the share of a function's mean that a distribution's tails may hold


class Trial:
    @torch.no_grad()
    def __init__(self, model: "Declaration") -> None:
        self._model, self._points = model, _example(model, _TRIED)
        if model.possible is not None:
            many = _example(model, _CANDIDATES)
            if len(kept := model.possible(many).expand(many.shape).nonzero()[:, 0]):
                self._points = many.take(kept[torch.arange(_TRIED) % len(kept)])
        # A sum or a max over all entries would make the answer depend on how work is split.
        parts = [
            (rows, self._points.take(rows)) for rows in torch.tensor([[0, 0], [1, 1], [-2, -1]])
        ]
        self._first = [self._tried(function, parts) for function in model.functions]
        if any(function.caller.wrapped for function in model.functions):
            self._warn_of_negative_indices()
        self._warn_of_tails()

    def points(self, model: "Declaration") -> Points:
        """The same rows afresh, with this model's parameters."""
        return Points(model, self._points.index, self._points.values, self._points.shape)

    @torch.no_grad()
    def warn_if_changed(self) -> None:
        """A lambda reads the variables around it when it is called, so a loop can change it."""
        points = self.points(self._model)
        for function, first in zip(self._model.functions, self._first, strict=True):
            if not _same(function(points), first, 1e-7, 0):
                warn(
                    f"{function.label} gives other results than when the Program was made, since "
                    "a variable that it reads has changed, as in a loop. The new ones are used, "
                    "unchecked. Declare it in parameters, and loop over model.given(...).",
                    InputWarning,
                )
                return

    def _tried(self, function: Function, parts: list[tuple[Tensor, Points]]) -> Tensor:
        points = self._points
        arguments = {name: points[name].clone() for name in function.arguments}
        function.caller.watch(arguments, points.shape_of(function.names))
        copies = points.with_known({name: points[name].clone() for name in function.arguments})
        whole = function(copies).expand(_TRIED, *function.shape).clone()
        for name in function.arguments:
            if not _same(copies[name], points[name], 0, 0):
                raise ValueError(
                    f"{function.label} changes {name!r} in place, which other functions would "
                    "see. Write x = x + y in place of x += y."
                )
        for rows, part in parts:
            if not _same(function(part), whole[rows], 1e-4, 1e-9):
                raise ValueError(
                    f"{function.label} must work entry by entry, but its result at a point "
                    "changed with the other points. Use torch.maximum(a, b) in place of "
                    "a.max(), and declare what is random in shocks or noise."
                )
        return whole

    def _warn_of_negative_indices(self) -> None:
        model, points = self._model, self.points(self._model)
        feasible = torch.tensor(True) if model.feasible is None else model.feasible(points)
        for function, first in zip(model.functions, self._first, strict=True):
            token = wrapping.set(False)
            try:
                same = function(self.points(model)).double().isclose(first.double(), equal_nan=True)
            finally:
                wrapping.reset(token)
            matters = ~same.view(_TRIED, -1).all(1) & feasible
            if matters.any() and function not in model.derived.values():
                warn(
                    f"{function.label} reads a table at a negative index, at "
                    f"{points.first(matters).described(function.names)}, which counts from the "
                    "table's end. Shift the index, or write index % len(table) if that is meant.",
                    InputWarning,
                )

    def _warn_of_tails(self) -> None:
        """An outcome too rare to list still counts if a function is large enough there."""
        model, others = self._model, self._points.take(slice(8)).with_last_axis()
        for name, law in (model.shocks | model.noise).items():
            if not isinstance(law, Finite) or law.tails is None:
                continue
            for function in (model.reward, model.beta, model.terminal):
                if not isinstance(function, Function) or name not in function.names:
                    continue
                try:
                    kept, cut = (
                        (function(others.plus({}, {name: x})).nan_to_num(0, 0, 0).abs() * p).sum(-1)
                        for x, p in ((law.values, law.weights), law.tails)
                    )
                except ValueError:  # as with a table that ends where the list does
                    continue
                if (cut > _NEGLIGIBLE * (kept + kept.mean())).any():
                    warn(
                        f"{function.label} is so large in the far tail of {name} that outcomes too "
                        "rare to be listed matter, and no error bound allows for them. If its mean "
                        f"is finite, give {name} as (values, weights), with a longer list.",
                        AccuracyWarning,
                    )


def _same(x: Tensor, y: Tensor, rtol: float, atol: float) -> bool:
    return x.equal(y) or x.double().allclose(y.double(), rtol, atol, equal_nan=True)


def _example(model: "Declaration", count: int) -> Points:
    """Rows with some values of every variable. Two corners come first."""
    rng, index, values = generator(0), {}, {}
    for name, listed in model.values.items():
        x = listed.reshape(len(listed), -1)[:, 0]
        index[name] = torch.from_numpy(rng.integers(len(x), size=count))
        index[name][:2] = torch.stack([x.argmin(), x.argmax()])
    for name, law in (model.shocks | model.noise).items():
        if name not in index:
            values[name] = law.draw(Noise(rng, count), 1)[:, 0]
    for name in model.continuous("state"):
        values[name] = torch.from_numpy(1 + rng.random((count, *model.variables[name].shape)))
    points = Points(model, index, values, (count,))
    for name, ends in model.intervals.items():
        low, high = (end(points) if isinstance(end, Function) else end for end in ends)
        points = points.plus({}, {name: torch.lerp(low, high, torch.from_numpy(rng.random(count)))})
    return points
