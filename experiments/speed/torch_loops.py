"""The life cycle as a plain backward loop in torch."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from experiments.speed import problems
from experiments.speed.problems import Setting

torch.set_num_threads(1)


def life_cycle() -> Iterator[Setting]:
    grid, productivity, P = map(torch.from_numpy, problems.life_cycle())

    def run(clamped: bool) -> np.ndarray:
        v = torch.zeros(51, len(grid), 2, dtype=torch.float64)
        for t in reversed(range(50)):
            c = (1.05 * grid[:, None] + problems.wage(t) * productivity)[..., None] - grid
            q = 2 * (c.clamp(min=0) if clamped else c).sqrt() + 0.96 * P @ v[t + 1].T
            v[t] = torch.where(c > 0, q, -torch.inf).amax(-1)
        return v[:50].numpy()

    yield Setting("backward loop", lambda seed: partial(run, False))
    yield Setting("backward loop, c clamped", lambda seed: partial(run, True))
