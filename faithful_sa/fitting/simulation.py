"""Paths under a fitted policy, as a table."""

from typing import TYPE_CHECKING

import torch

from faithful_sa.core.noise import Noise
from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.dynamics import Points, rows_of
from faithful_sa.fitting.states import begun
from faithful_sa.fitting.uniforms import independent
from faithful_sa.program.model.paths import Paths

if TYPE_CHECKING:
    import pandas as pd


def simulate(bellman: Bellman, w: Fits, start: Points, paths: Paths) -> "pd.DataFrame":
    dynamics, model, rng = bellman.dynamics, bellman.model, paths.rng
    points, path = begun(dynamics, start, paths.count, rng), torch.arange(paths.count)
    first = int(points[dynamics.clock][0])
    for t in range(first, min(first + paths.periods, model.horizon or first + paths.periods)):
        chosen = dynamics.with_choice(points, bellman.choose(bellman.checked_q(w, t, points), rng))
        chance = dynamics.chance(independent(rng, len(path), dynamics.dimension))
        # Noise that no function takes has no uniforms of the fit's, but it has a column.
        idle = {
            name: law.draw(Noise(rng, 1), len(path))[0]
            for name, law in model.noise.items()
            if name not in chance
        }
        paths.add(chosen | chance | idle, path)
        going = torch.ones(len(path), dtype=torch.bool)
        if model.ends is not None:
            going = going & ~model.ends(chosen | chance)
        points, path = rows_of(dynamics.stepped(chosen, chance), going), path[going]
        if not len(path):
            break
    return paths.frame()
