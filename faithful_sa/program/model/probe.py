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

_POINTS = 61  # a number that no vector's length is likely to equal, so wrong shapes show
_CANDIDATES = 4096  # random points, from which the possible ones are picked
_TAIL_POINTS = 8  # at which a function is summed over a distribution's tails
_NEGLIGIBLE = 1e-9  # the share of a function's mean that those tails may hold
_UNCHANGED = 1e-7  # the relative change in a result that is put down to rounding
# The same between batches of other sizes, for which a network may sum float32 in another order.
_OTHER_BATCH = {"rtol": 1e-4, "atol": 1e-9}
_SMALL_BATCHES = torch.tensor([[0, 0], [1, 1], [-2, -1]])  # rows of the points, tried by themselves


class Probe:
    """A few random points, and each function's first results there.

    Making it raises if a function changes its arguments or mixes points, and warns of a negative
    index and of a heavy tail.

    Attributes:
        checks: the calls of `warn_if_changed`. A function's results may be kept until the next.
    """

    @torch.no_grad()
    def __init__(self, model: "Declaration") -> None:
        self._model, self._points = model, possible_points(model, _POINTS)
        self.checks = 0
        batches = [(rows, self._points.take(rows)) for rows in _SMALL_BATCHES]
        self._first = [self._checked_result(function, batches) for function in model.functions]
        if any(function.caller.saw_negative_index for function in model.functions):
            self._warn_of_negative_indices()
        self._warn_of_tails()

    def points(self, model: "Declaration") -> Points:
        """Return the same points for this model, whose parameters may be others."""
        return Points(model, self._points.index, self._points.values, self._points.shape)

    @torch.no_grad()
    def warn_if_changed(self) -> None:
        """Warn if a function's results have changed, as when a lambda reads a loop's variable."""
        self.checks += 1
        points = self.points(self._model)
        for function, first in zip(self._model.functions, self._first, strict=True):
            if not _same(function(points), first, rtol=_UNCHANGED):
                warn(
                    f"{function.label} gives other results than when the Program was made, since "
                    "a variable that it reads has changed, as in a loop. The new ones are used, "
                    "unchecked. Declare it in parameters, and loop over model.given(...).",
                    InputWarning,
                )
                return

    def _checked_result(self, function: Function, batches: list[tuple[Tensor, Points]]) -> Tensor:
        """Return its result at all points, once it is seen to work on each point by itself."""
        points = self._points
        arguments = {name: points[name].clone() for name in function.arguments}
        function.caller.probe(arguments, points.shape_of(function.names))
        copies = points.with_known({name: points[name].clone() for name in function.arguments})
        whole = function(copies).expand(_POINTS, *function.shape).clone()
        for name in function.arguments:
            if not _same(copies[name], points[name]):
                raise ValueError(
                    f"{function.label} changes {name!r} in place, which other functions would "
                    "see. Write x = x + y in place of x += y."
                )
        # A sum or a max over all entries would make the answer depend on how work is split.
        for rows, batch in batches:
            if not _same(function(batch), whole[rows], **_OTHER_BATCH):
                raise ValueError(
                    f"{function.label} must work entry by entry, but its result at a point "
                    "changed with the other points. Use torch.maximum(a, b) in place of "
                    "a.max(), and declare what is random in shocks or noise."
                )
        return whole

    def _warn_of_negative_indices(self) -> None:
        """Warn if a feasible point's result changes when negative indices are taken for 0."""
        model, points = self._model, self.points(self._model)
        feasible = torch.tensor(True) if model.feasible is None else model.feasible(points)
        for function, first in zip(model.functions, self._first, strict=True):
            token = wrapping.set(False)
            try:
                same = function(self.points(model)).double().isclose(first.double(), equal_nan=True)
            finally:
                wrapping.reset(token)
            matters = ~same.view(_POINTS, -1).all(1) & feasible
            if matters.any() and function not in model.derived.values():
                warn(
                    f"{function.label} reads a table at a negative index, at "
                    f"{points.first(matters).described(function.names)}, which counts from the "
                    "table's end. Shift the index, or write index % len(table) if that is meant.",
                    InputWarning,
                )

    def _warn_of_tails(self) -> None:
        """An outcome too rare to list still counts if a function is large enough there."""
        model, others = self._model, self._points.take(slice(_TAIL_POINTS)).with_last_axis()
        for name, law in (model.shocks | model.noise).items():
            if not isinstance(law, Finite) or law.tails is None:
                continue
            for function in (model.reward, model.beta, model.terminal):
                if not isinstance(function, Function) or name not in function.names:
                    continue
                try:
                    kept = _absolute_mean(function, others, name, law.values, law.weights)
                    cut = _absolute_mean(function, others, name, *law.tails)
                except ValueError:  # as with a table that ends where the list does
                    continue
                if (cut > _NEGLIGIBLE * (kept + kept.mean())).any():
                    warn(
                        f"{function.label} is so large in the far tail of {name} that outcomes too "
                        "rare to be listed matter, and no error bound allows for them. If its mean "
                        f"is finite, give {name} as (values, weights), with a longer list.",
                        AccuracyWarning,
                    )


def _absolute_mean(
    function: Function, points: Points, name: str, values: Tensor, weights: Tensor
) -> Tensor:
    """Return the weighted sum of a function's size over these values of one variable."""
    return (function(points.plus({}, {name: values})).nan_to_num(0, 0, 0).abs() * weights).sum(-1)


def _same(x: Tensor, y: Tensor, rtol: float = 0, atol: float = 0) -> bool:
    return x.equal(y) or x.double().allclose(y.double(), rtol, atol, equal_nan=True)


def possible_points(model: "Declaration", count: int) -> Points:
    """Return rows with random values of every variable, at states that can occur."""
    if model.possible is not None:
        many = _random_points(model, _CANDIDATES)
        possible = model.possible(many).expand(many.shape).nonzero()[:, 0]
        if len(possible):
            return many.take(possible[torch.arange(count) % len(possible)])
    return _random_points(model, count)


def _random_points(model: "Declaration", count: int) -> Points:
    """Return rows with random values of every variable. The lowest and highest come first."""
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
        shares = torch.from_numpy(rng.random((count, *model.variables[name].shape)))
        points = points.plus({}, {name: torch.lerp(low, high, shares)})
    return points
