"""A model, a start and a form for w, checked and put together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman
from faithful_sa.fitting.paths import Paths
from faithful_sa.fitting.regressors import Inputs
from faithful_sa.fitting.train.exploration import explore
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.states import as_points
from faithful_sa.program.program import Program

_EXAMPLE_ROWS = 7  # a number that no vector's length is likely to equal
_PROBE_PATHS, _PROBE_PERIODS = 32, 16


class FitProblem:
    """`blank` is w before any fit, and `identity` tells this problem from others in a file."""

    def __init__(self, model: Any, start: Any, features: Any, network: Any, seed: int) -> None:
        declared = _declaration_of(model)
        paths = Paths(declared)
        self.origin, shape = as_points(declared, start, "start", on_grid=False)
        if len(self.origin) != 1:
            raise ValueError(f"start must be one state, but its values make the shape {shape}.")
        if declared.horizon is not None and self.origin["t"] != 0:
            raise ValueError("A fit starts at t = 0. Leave t out of start.")
        paths.period.require_possible(self.origin, "start is")
        example = paths.begun(self.origin, _EXAMPLE_ROWS, generator(0))
        example = paths.choices.choosing(example, torch.zeros(_EXAMPLE_ROWS, dtype=torch.int64))
        inputs = Inputs(paths, features, example)
        self.bellman = Bellman(paths, inputs)
        with _seeded_apart(seed):
            blank = Regression.blank(network, inputs.columns, features is not None, seed)
        self.blank = [blank] * (declared.horizon or 1)
        is_module = isinstance(network, torch.nn.Module)
        layers = [[name, list(x.shape)] for name, x in blank.network.state_dict().items()]
        self.identity = {
            "start": {name: self.origin[name][0].tolist() for name in start},
            "horizon": declared.horizon,
            "network": layers if is_module else network,
            "inputs": list(inputs.columns),
        }

    def probe(self) -> list[float]:
        """Return numbers that change with the model or the features."""
        bellman, paths, rng, rows = self.bellman, self.bellman.paths, generator(0), _PROBE_PATHS
        start, periods = (
            paths.begun(self.origin, rows, rng),
            bellman.model.horizon or _PROBE_PERIODS,
        )
        sums = torch.zeros(4, dtype=torch.float64)
        for visit in explore(bellman, self.blank, start, periods, torch.ones(rows), rng):
            drawn = paths.fresh_draws(rng, rows)
            after = paths.period.advance(paths.with_noise(visit.points, drawn), drawn)
            rewards = bellman.rewards(paths.choices.with_every_choice(visit.points))
            inputs, terminal = bellman.inputs(visit.points), paths.period.terminal(after)
            sums += torch.stack([_digest(x) for x in (rewards, visit.discount, inputs, terminal)])
        scale = bellman.model.scale
        return [*sums.tolist(), 0.0 if scale is None else float(scale)]


def _declaration_of(model: Any) -> Declaration:
    """Return the model's declaration, or refuse by name what `fit` cannot take."""
    if not isinstance(model, Program):
        raise ValueError(f"model must be a Program, not {type(model).__name__}.")
    declared = model.as_declaration()
    declared.probe.warn_if_changed()
    for name in declared.intervals:
        raise ValueError(
            f"fit needs a list of values for each choice, but {name!r} is an Interval. List "
            "them, or give each state a grid and use solve or approximate."
        )
    if not declared.preferences.additive:
        raise ValueError(
            f"fit cannot take {type(declared.preferences).__name__} preferences: its bounds "
            "add up rewards along paths. Give each state a grid, and use solve or approximate."
        )
    endless = declared.horizon is None and declared.ends is None
    if endless and isinstance(declared.beta, Tensor) and declared.beta >= 1:
        raise ValueError("beta must be below 1, unless the model has a horizon or ends.")
    return declared


def _digest(x: Tensor) -> Tensor:
    """Return a sum in which the place and the sign of each entry count."""
    x = x.nan_to_num(0, 0, 0).reshape(-1)
    return ((x.abs() + x / 2) * torch.linspace(1, 2, len(x), dtype=torch.float64)).sum()


@contextmanager
def _seeded_apart(seed: int) -> Iterator[None]:
    """A lazy Module draws its weights from torch's global generator, which is put back after."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(generator(seed).integers(2**62)))
        yield
