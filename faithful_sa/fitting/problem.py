"""A model, a start and a form for w, checked and put together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman
from faithful_sa.fitting.dynamics import Dynamics
from faithful_sa.fitting.inputs import Inputs
from faithful_sa.fitting.states import as_origin, begun
from faithful_sa.fitting.train.exploration import explore
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.fitting.uniforms import independent
from faithful_sa.program.program import Program


class Problem:
    """`blank` is w before any fit, and `identity` tells this problem from others in a file."""

    def __init__(self, model: Any, start: Any, features: Any, network: Any, seed: int) -> None:
        if not isinstance(model, Program):
            raise ValueError(f"model must be a Program, not {type(model).__name__}.")
        declared = model.as_declaration()
        declared.warn_if_changed()
        endless = declared.horizon is None and declared.ends is None
        if endless and isinstance(declared.beta, Tensor) and declared.beta >= 1:
            raise ValueError("beta must be below 1, unless the model has a horizon or ends.")
        dynamics = Dynamics(declared)
        self.origin = as_origin(dynamics, start)
        example = begun(dynamics, self.origin, 7, generator(0))
        example = dynamics.with_choice(example, torch.zeros(7, dtype=torch.int64))
        inputs = Inputs(dynamics, features, example)
        self.bellman = Bellman(dynamics, inputs)
        with _seeded_apart(seed):
            blank = Regression.blank(network, inputs.columns, features is not None, seed)
        self.blank = [blank] * (declared.horizon or 1)
        own = isinstance(network, torch.nn.Module)
        layers = [[name, list(x.shape)] for name, x in blank.network.state_dict().items()]
        self.identity = {
            "start": {name: self.origin[name][0].tolist() for name in start},
            "horizon": declared.horizon,
            "network": layers if own else network,
            "inputs": list(inputs.columns),
        }

    def probe(self) -> list[float]:
        """Numbers that change with the model or the features."""
        bellman, dynamics, rng, rows = self.bellman, self.bellman.dynamics, generator(0), 32
        start, periods = begun(dynamics, self.origin, rows, rng), bellman.model.horizon or 16
        sums = torch.zeros(4, dtype=torch.float64)
        for visit in explore(bellman, self.blank, start, periods, torch.ones(rows), rng):
            states = {n: x for n, x in visit.points.items() if n not in dynamics.menu}
            chance = dynamics.chance(independent(rng, rows, dynamics.dimension))
            parts = (
                bellman.rewards(dynamics.with_menu(states)),
                visit.discount,
                bellman.inputs(visit.points),
                dynamics.terminal(dynamics.following(visit.points, chance)),
            )
            sums += torch.stack([_digest(x) for x in parts])
        scale = bellman.model.scale
        return [*sums.tolist(), 0.0 if scale is None else float(scale)]


def _digest(x: Tensor) -> Tensor:
    """A sum in which the place and the sign of each entry count."""
    x = x.nan_to_num(0, 0, 0).reshape(-1)
    return ((x.abs() + x / 2) * torch.linspace(1, 2, len(x), dtype=torch.float64)).sum()


@contextmanager
def _seeded_apart(seed: int) -> Iterator[None]:
    """A lazy Module draws its weights from torch's global generator, which is put back after."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(generator(seed).integers(2**62)))
        yield
