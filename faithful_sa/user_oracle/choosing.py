"""Step 3: picks and tunes the solver for a user's oracle, from its survey.

ROOT-SA is the cheapest for each draw, but it needs a contraction with independent samples that are
continuous in w. `StochasticNewton` takes nearly everything else. Robbins–Monro is left for a large
w whose Jacobian can be neither stored nor applied.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.pilot import two_digits
from faithful_sa.sampling.samples import is_controlled, is_markov
from faithful_sa.solvers.base import StochasticSolver
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.settings import given
from faithful_sa.solvers.sampled.stepwise import Stepwise, leaves_gain_open
from faithful_sa.solvers.sampled.variance_reduced import VarianceReduced
from faithful_sa.user_oracle.newton.jacobian import MOST_ENTRIES, can_store_jacobian
from faithful_sa.user_oracle.newton.line_search import line_search
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton, pools_all_draws
from faithful_sa.user_oracle.survey.survey import Survey, pull_and_stretch

_GAIN_SAFETY_FACTOR = 0.25  # since a rare sample may be far steeper than the survey saw
_HORIZONS_FOR_ROOT_SA = 25  # in so many it forgets its start with room to spare


def default_solver(oracle: Oracle, survey: Survey, steps: int) -> StochasticSolver:
    """Return the solver that suits a user's oracle, for a run of so many steps."""
    suits_root_sa = not (survey.jumps or survey.dependent)
    is_long_enough = oracle.beta is not None and steps * (1 - oracle.beta) >= _HORIZONS_FOR_ROOT_SA
    if suits_root_sa and survey.contracts and is_long_enough:
        return RootSA()
    if _newton_objection(oracle, survey.jumps, survey.separable, survey.dependent) is None:
        return StochasticNewton()
    return RobbinsMonro()


def solves_all_draws(solver: StochasticSolver, oracle: Oracle) -> bool:
    """Return whether the solver's estimate takes a solution from scratch, each time it is read."""
    if isinstance(solver, StochasticNewton):
        return pools_all_draws(solver, oracle)
    return isinstance(solver, SampleAverage)


def tuned_to_survey(
    solver: StochasticSolver, oracle: Oracle, survey: Survey, start: Tensor, steps: int
) -> StochasticSolver:
    """Return `solver` with the settings that the survey decides. Refuse one that cannot work."""
    _refuse_unsuitable(solver, oracle, survey)
    if isinstance(solver, StochasticNewton):
        solver = replace(
            solver,
            jumps=given(solver.jumps, survey.jumps),
            separable=given(solver.separable, survey.separable),
        )
        objection = _newton_objection(oracle, solver.jumps, solver.separable, survey.dependent)
        if objection is not None:
            raise ValueError(f"{objection}. Leave the solver out.")
    if isinstance(solver, Stepwise) and not survey.contracts:
        if leaves_gain_open(solver):
            return _with_gain(solver, oracle, survey, start, steps)
        return _without_long_first_steps(solver)
    return solver


def with_users_settings(survey: Survey, tuned: StochasticNewton) -> Survey:
    """Return the survey with the solver's settings, so that the checks trust the user too."""
    return replace(survey, jumps=bool(tuned.jumps), separable=bool(tuned.separable))


def _refuse_unsuitable(solver: StochasticSolver, oracle: Oracle, survey: Survey) -> None:
    applies_twice = isinstance(solver, RootSA | VarianceReduced | SampleAverage)
    if applies_twice and is_controlled(oracle):
        raise ValueError(
            f"{type(solver).__name__} cannot use an oracle with draw_at, since it applies one "
            "sample at several w. Leave the solver out, or use RobbinsMonro()."
        )
    if survey.side_effect and (applies_twice or isinstance(solver, StochasticNewton)):
        raise ValueError(f"{survey.side_effect}.")
    if isinstance(solver, SampleAverage) and (oracle.beta is None or survey.jumps):
        raise ValueError(
            "SampleAverage needs an oracle with a beta, whose samples are continuous in w. "
            "Leave the solver out."
        )


def _newton_objection(
    oracle: Oracle, jumps: bool | None, separable: bool | None, dependent: bool
) -> str | None:
    """Return why `StochasticNewton` cannot solve this oracle, if it cannot."""
    entries = oracle.start.numel()
    if is_controlled(oracle) and separable:
        return "With draw_at, StochasticNewton cannot take the entries to be separable"
    if can_store_jacobian(entries, separable):
        return None
    if is_controlled(oracle):
        obstacle = "the samples' law depends on w"
    elif jumps:
        obstacle = "a sample's T̂ jumps"
    elif dependent and not is_markov(oracle):
        obstacle = "draw keeps a state of its own"
    else:
        return None
    return (
        f"Where {obstacle}, StochasticNewton takes up to {MOST_ENTRIES} entries that act on each "
        f"other, and w has {entries:,}"
    )


def _with_gain(
    solver: Stepwise, oracle: Oracle, survey: Survey, start: Tensor, steps: int
) -> Stepwise:
    """Return the solver with a measured gain, and with the horizon that it implies if long."""
    w = start.reshape(-1).double()
    gain = _gain(oracle, survey, w)
    solver = replace(solver, gain=gain)
    if solver.horizon is not None or oracle.beta is not None or is_controlled(oracle):
        return solver
    # Where samples are far steeper than their mean, so low a gain forgets the start slowly.
    pull, _ = pull_and_stretch(survey.draws, w)
    rate = gain * pull
    if 0 < rate < steps**-0.5:  # the default horizon, √steps, would be too short
        return replace(solver, horizon=two_digits(1 / rate))
    return solver


def _without_long_first_steps(solver: Stepwise) -> Stepwise:
    """Return a solver that takes no longer steps than the user asked for.

    By default these solvers open with steps of about 1, to forget the start. That is safe only for
    a contraction, and can send any other iterate to infinity.
    """
    if isinstance(solver, RobbinsMonro) and solver.warm_up is None:
        has_short_steps = solver.step_size is not None and solver.step_size < 1
        return replace(solver, warm_up=0) if has_short_steps else solver
    if isinstance(solver, RootSA) and solver.restart_step_size is None:
        if solver.restarts is None and (solver.step_size or solver.a0):
            return replace(solver, restarts=0)
        if solver.restarts:
            return replace(solver, restart_step_size=solver.step_size)
    return solver


@torch.no_grad()
def _gain(oracle: Oracle, survey: Survey, w: Tensor) -> float:
    """Return a multiple of the residual by which one sample can move w without overshooting."""
    g = survey.draws.mean(w)[None]
    length = line_search(survey.draws.mean, w[None], g, g).item()
    gains = [length, math.inf if oracle.beta is None else 1.0]
    if not survey.jumps:
        for point in (w, w + length * g[0]):
            pull, stretch = pull_and_stretch(survey.draws, point)
            gains.append(pull / stretch if pull > 0 else math.inf)
    least = min((gain for gain in gains if 0 < gain < math.inf), default=1.0)
    return two_digits(_GAIN_SAFETY_FACTOR * least)
