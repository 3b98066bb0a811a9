"""The post-decision state z: the few numbers through which states and choices affect the future.

Take next cash = R · (cash − c) + income, where R and income are noise. Its value at any draw of the
noise is linear in its value at one draw, so that one number is z, however the model is written.
With a risky share it takes two draws. So z is found among the outcomes at some fixed draws, as the
fewest that span the others on a sample. Where the noise enters in a way that needs more outcomes
than the functions have arguments, z is those arguments.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.paths import Paths, balanced
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.points import Points

_DRAWS = 64  # an outcome much rarer than one in so many may be missed
_LOW_QUANTILE = 0.05  # of one shock, in the draws where all others are at their medians
_SAMPLE_ROWS = 384  # on which z is chosen: several times the most entries that it is likely to have
_INDEPENDENT = 1e-6  # the share of its spread that a column must add to those already chosen
_ROUNDING = 1e-8  # a column whose spread is below this share of its size is constant


class Selection(NamedTuple):
    """Which numbers make up z.

    Attributes:
        draws: the fixed draws whose outcomes are computed. With none, the arguments are used.
        columns: the entries of those outcomes, laid end to end, or of the arguments.
    """

    draws: Tensor
    columns: Tensor


class PostDecision:
    """Chooses a `Selection` on a sample, and computes z from it at any points with choices."""

    def __init__(self, paths: Paths) -> None:
        self._paths, model = paths, paths.model
        discount = (paths.noisy.beta, paths.noisy.ends)
        weights = (model.chances.get(name) for name in paths.noise)
        parts = (*model.transitions.values(), *weights, *discount)
        self._functions = [part for part in parts if isinstance(part, Function)]
        u = balanced(generator(0), _DRAWS, 1, paths.dimension)[:, 0]
        u[0] = 0.5  # the median comes first
        one_low = u[0].repeat(min(paths.dimension, _DRAWS), 1).fill_diagonal_(_LOW_QUANTILE)
        self._draws = paths.inversion(torch.cat([u, one_low]), paths.noise)
        # Outcomes that differ in one shock alone show the exposure to that shock, such as a risky
        # share, and nothing else. So they are tried first, and in order.
        self._preferred = 1 + len(one_low)
        self._order = torch.arange(_DRAWS + len(one_low))
        self._order[1:] = self._order[1:].roll(len(one_low))
        for name in model.chances.keys() & self._draws.keys():  # its outcomes, whatever their odds
            self._draws[name] = (self._draws[name] * len(model.values[name])).long()

    def __call__(self, points: Points, selection: Selection) -> Tensor:
        if len(selection.draws):
            candidates = self._outcomes(points, selection.draws).flatten(-2)
        else:
            candidates = self._arguments(points)
        return candidates.index_select(-1, selection.columns)

    def select(self, sample: Points) -> Selection:
        """Return the smaller of the two ways to describe these rows' future."""
        sample = sample.take(slice(None, None, max(len(sample) // _SAMPLE_ROWS, 1)))
        arguments = self._arguments(sample)
        by_arguments = independent_columns(arguments)
        outcomes = self._outcomes(sample, self._order)
        entries, most = outcomes.shape[-1], len(by_arguments) + 1
        found = independent_columns(outcomes.flatten(-2), self._preferred * entries, most)
        if not 0 < len(found) <= len(by_arguments):
            return Selection(found[:0], by_arguments)
        draws, position = self._order[found // entries].unique(return_inverse=True)
        return Selection(draws, position * entries + found % entries)

    def _outcomes(self, points: Points, draws: Tensor) -> Tensor:
        """Return all that moves the future, with the last axes (draws, entries)."""
        fixed = {name: x[draws] for name, x in self._draws.items()}
        noisy = self._paths.with_noise(points.with_last_axis(), fixed)
        parts = [(function(noisy), function.shape) for function in self._functions]
        return side_by_side([*self._chains(noisy), *parts], (*points.shape, len(draws)))

    def _arguments(self, points: Points) -> Tensor:
        """Return the results of the functions without noise, and the arguments of the others."""
        model, parts = self._paths.model, self._chains(points)
        for function in self._functions:
            if self._paths.is_noisy(function):
                names = self._known_arguments(function)
                parts += [(points[name], model.variables[name].shape) for name in names]
            else:
                parts.append((function(points), function.shape))
        return side_by_side(parts, points.shape)

    def _known_arguments(self, function: Function) -> list[str]:
        """Return what a function takes before the noise, looking inside noisy derived values."""
        model, names = self._paths.model, []
        for name, variable in function.arguments.items():
            if name in model.derived and self._paths.is_noisy(model.derived[name]):
                names += self._known_arguments(model.derived[name])
            elif variable.varies and name not in model.noise:
                names.append(name)
        return names

    def _chains(self, points: Points) -> list[tuple[Tensor, tuple[int, ...]]]:
        return [(points.index[name].double(), ()) for name in self._paths.period.chains]


def side_by_side(parts: Iterable[tuple[Tensor, tuple[int, ...]]], shape: tuple[int, ...]) -> Tensor:
    """Return tensors as columns on one last axis. Each comes with the shape of one value."""
    columns = [x.expand((*shape, *own)).reshape(*shape, -1) for x, own in parts]
    return torch.cat(columns, -1) if columns else torch.zeros((*shape, 0), dtype=torch.float64)


def independent_columns(x: Tensor, first: int | None = None, most: int | None = None) -> Tensor:
    """Return the numbers of columns that span the others, with a constant, by Gram–Schmidt.

    The `first` columns are tried in order, and by default all are. Among the rest, the one that
    adds the most goes next.
    """
    x = x.nan_to_num(0, 0, 0)
    centred = x - x.mean(0)
    spread = centred.norm(dim=0)
    rest = torch.where(spread > _ROUNDING * x.norm(dim=0), centred / spread, 0.0)
    chosen: list[int] = []

    def take(column: int) -> bool:
        length = rest[:, column].norm()
        if length <= _INDEPENDENT:
            return False
        direction = rest[:, column] / length
        rest.addr_(direction, direction @ rest, alpha=-1)
        chosen.append(column)
        return True

    for column in range(x.shape[1] if first is None else first):
        take(column)
    while len(chosen) < (most or 0) and x.shape[1] and take(int(rest.square().sum(0).argmax())):
        pass
    return torch.tensor(chosen, dtype=torch.int64)
