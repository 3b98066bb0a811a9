"""Picks and tunes the solver for a user's oracle, from what a few trial draws showed of it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.survey import Survey, pull_and_stretch
from faithful_sa.solvers.base import StochasticSolver
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_finding import line_search
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.slope import MOST_ENTRIES, has_room
from faithful_sa.solvers.sampled.stepwise import Stepwise, leaves_gain_open
from faithful_sa.solvers.sampled.stochastic_newton import StochasticNewton
from faithful_sa.solvers.sampled.variance_reduced import VarianceReduced

_CAUTION = 0.25  # on the gain, since a rare sample may be far steeper than the survey saw
_LONG = 25  # horizons, in which ROOT-SA forgets its start with room to spare


def default_solver(oracle: Oracle, survey: Survey, steps: int) -> StochasticSolver:
    suits_root_sa = not (survey.jumps or survey.dependent)
    in_time = oracle.beta is not None and steps * (1 - oracle.beta) >= _LONG
    if suits_root_sa and survey.contracts and in_time:
        return RootSA()
    if has_room(oracle.start.numel(), survey.separable):
        return StochasticNewton()
    return RootSA() if suits_root_sa else RobbinsMonro()


def fitted(
    solver: StochasticSolver, oracle: Oracle, survey: Survey, start: Tensor, steps: int
) -> StochasticSolver:
    """`solver`, with the settings that the survey decides. It refuses one that cannot work."""
    reuses = isinstance(solver, StochasticNewton | RootSA | VarianceReduced | SampleAverage)
    if survey.side_effect and reuses:
        raise ValueError(f"{survey.side_effect}.")
    if isinstance(solver, SampleAverage) and (oracle.beta is None or survey.jumps):
        raise ValueError(
            "SampleAverage needs an oracle with a beta, whose samples are continuous in w. "
            "Leave the solver out."
        )
    if isinstance(solver, StochasticNewton):
        measured = {name: getattr(survey, name) for name, v in vars(solver).items() if v is None}
        solver = replace(solver, **measured)
        if not has_room(start.numel(), solver.separable):
            raise ValueError(
                f"StochasticNewton takes up to {MOST_ENTRIES} entries that act on each other, and "
                f"w has {start.numel():,}. Leave the solver out."
            )
    if isinstance(solver, Stepwise) and leaves_gain_open(solver) and not survey.contracts:
        w = start.reshape(-1).double()
        solver = replace(solver, gain=(gain := _gain(oracle, survey, w)))
        # Where samples are far steeper than their mean, so low a gain forgets the start slowly.
        rate = gain * pull_and_stretch(survey.draws, w)[0]
        if solver.horizon is None and oracle.beta is None and 0 < rate < steps**-0.5:
            return replace(solver, horizon=float(f"{1 / rate:.2g}"))
    return solver


@torch.no_grad()
def _gain(oracle: Oracle, survey: Survey, w: Tensor) -> float:
    """A multiple of the residual by which one sample can move w without overshooting."""
    g = survey.draws.mean(w)[None]
    length = line_search(survey.draws.mean, w[None], g, g).item()
    gains = [length, math.inf if oracle.beta is None else 1.0]
    if not survey.jumps:
        for point in (w, w + length * g[0]):
            pull, stretch = pull_and_stretch(survey.draws, point)
            gains.append(pull / stretch if pull > 0 else math.inf)
    gain = _CAUTION * min((gain for gain in gains if 0 < gain < math.inf), default=1.0)
    return float(f"{gain:.2g}")  # so that rounding on another machine gives the same settings
