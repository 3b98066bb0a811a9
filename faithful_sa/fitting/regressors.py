"""What w depends on, read from the names that the model's functions take.

A transition without noise contributes its result, such as savings. One with noise contributes its
other arguments. A Markov state contributes itself, or else what its chances depend on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.paths import Paths, balanced
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.motion import locate
from faithful_sa.program.model.points import Points

_FEW = 8  # a variable with no more values gets a column for each, so their order need not matter
_TYPICAL_DRAWS = 64  # whose median is the typical noise


class Columns(NamedTuple):
    numbers: int
    indicators: int  # they come after the numbers


class Inputs:
    """Call it on points with their choices, for a tensor with the inputs of w on its last axis."""

    def __init__(self, paths: Paths, features: Any, example: Points) -> None:
        self._paths, model = paths, paths.model
        parts = (*model.transitions.values(), model.beta, model.ends)
        taken = names_of(*filter(paths.is_noisy, parts))
        taken |= names_of(*(f for name, f in model.chances.items() if name in model.states))
        taken = (taken | set(paths.period.chains)) - set(paths.noise)
        self._now = [n for n, x in model.variables.items() if n in taken and x.kind != "period"]
        # Where choices steer a noisy state, its next value at typical noise tells most of w.
        self._next = [
            name
            for name, rule in paths.period.rules.items()
            if not paths.is_noisy(rule.function) or name in paths.steered
        ]
        u = balanced(generator(0), _TYPICAL_DRAWS, 1, paths.dimension)[:, 0]
        noisy = paths.with_noise(example.take(slice(1)), paths.inversion(u))
        self._typical = {name: noisy[name].median(0).values for name in paths.noise}
        self._features = None if features is None else _as_features(features, example)
        arguments = names_of(*(model.transitions[name] for name in self._next))
        self.chosen = any(name in model.choices for name in (*self._now, *arguments))
        numbers, indicators = self._parts(example)
        self.columns = Columns(*(sum(x.shape[-1] for x in xs) for xs in (numbers, indicators)))

    def __call__(self, points: Points) -> Tensor:
        numbers, indicators = self._parts(points)
        parts = numbers + indicators
        shape = torch.broadcast_tensors(*(x[..., 0] for x in parts))[0].shape
        return parts[0] if len(parts) == 1 else torch.cat([x.expand(*shape, -1) for x in parts], -1)

    def _parts(self, points: Points) -> tuple[list[Tensor], list[Tensor]]:
        """Return the columns that are numbers, and those that are indicators."""
        model, rules = self._paths.model, self._paths.period.rules
        now = {name: points[name] for name in self._now}
        typical = points.plus(values=self._typical)
        ahead = {name: rules[name].aim(typical) for name in self._next}
        numbers = (
            [] if self._features is None else [self._features_in_place_of(now, ahead, typical)]
        )
        indicators = []
        for name, x in (*now.items(), *ahead.items()):
            if not self._is_categorical(name):
                own = len(model.variables[name].shape)
                numbers.append(x.flatten(-own) if own else x[..., None])
            elif len(distinct := model.values[name].detach().unique()) > 1:
                indicators.append(_hats(distinct, x))
        return numbers or [torch.zeros(1, dtype=torch.float64)], indicators

    def _features_in_place_of(
        self, now: dict[str, Tensor], ahead: dict[str, Tensor], typical: Points
    ) -> Tensor:
        """Return the features' columns, and remove the states that they take from both dicts."""
        assert self._features is not None
        rules, arguments = self._paths.period.rules, {}
        for name in self._features.names:
            if name in now:
                arguments[name] = now.pop(name)
            elif name in ahead:
                arguments[name] = ahead.pop(name)
            else:
                arguments[name] = rules[name].aim(typical) if name in rules else typical[name]
        at = Points(self._paths.model, {}, arguments)
        features = self._features(at).expand(at.shape + self._features.shape)
        return features if self._features.shape else features[..., None]

    def _is_categorical(self, name: str) -> bool:
        """Return whether a variable is text, or has so few values that each gets an indicator."""
        model = self._paths.model
        if (values := model.values.get(name)) is None or values.ndim != 1:
            return False
        return len(values) <= _FEW or bool(model.variables[name].labels)


def _hats(values: Tensor, x: Tensor) -> Tensor:
    """Return, for each value but the first, the share of x that it gets."""
    below, share = locate(values, x.nan_to_num())
    place = below.double() if share is None else below + share
    distance = place[..., None] - torch.arange(1, len(values))
    return (1 - distance.abs()).clamp(min=0)


def _as_features(features: Callable[..., Any], example: Points) -> Function:
    model = example.model
    function = Function(features, "features", model.variables, unshaped=True)
    if others := [n for n in function.names if model.variables[n].kind not in ("state", "period")]:
        raise ValueError(f"features is a function of states, but it takes {others[0]!r}.")
    result = function.caller({name: example[name] for name in function.arguments}, example.shape)
    if not isinstance(result, Tensor) or result.shape[:1] != example.shape or result.ndim > 2:
        raise ValueError(
            "features must return one tensor, with the features on its last axis. Join several "
            "with torch.cat([...], -1) or torch.stack([...], -1)."
        )
    function(example)  # which shows its shape
    return function
