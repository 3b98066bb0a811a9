"""A run's settings and a fingerprint of its oracle, so that no other run resumes its checkpoint."""

import math
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from faithful_sa.approximation.plan import FIRST_HORIZONS, Plan
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.sampling.oracles import with_mean_rewards
from faithful_sa.sampling.samples import is_markov, leaves, trajectory
from faithful_sa.sampling.streams import tuning_generator
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.solvers.base import StochasticSolver
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.settings import given
from faithful_sa.solvers.sampled.stepwise import Stepwise
from faithful_sa.user_oracle.choosing import tuned_to_survey
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.wrappers.constrained import Constrained
from faithful_sa.user_oracle.wrappers.named import Named
from faithful_sa.user_oracle.wrappers.seeded import Seeded

_DEFAULT_SOLVERS = {kind.__name__: kind for kind in (RootSA, RobbinsMonro, StochasticNewton)}
# Settings that the survey may fill in, and that an earlier release may have filled in otherwise.
_CHOSEN = ("warm_up", "restarts", "restart_step_size", "jumps", "separable")
_FORMAT_1_DRAWS_PER_HORIZON = 500  # what an interval needed, when format version 1 was written
# Under recursive preferences the samples are rescaled around the start. A solved start is accurate
# to 1e-5, and the exponent of the scale may magnify that a hundred times.
_RESCALED_TOLERANCE = 1e-3

# The fingerprint is stored in checkpoints, so none of these may change.
_PROBE_SAMPLES, _MOST_PROBE_DRAWS = 64, 2**16  # fewer samples are taken if they hold more draws
_SUMMED_SAMPLES = 4  # of a user's oracle, whose own numbers enter too
_SCHEDULE_STEPS = (1, 10, 100, 1000)  # at which a step-size function is recorded


def claimed(store: Checkpoint, plan: Plan, asked: object) -> Plan:
    """Return the plan with which the checkpoint's run began. Another run's file is refused.

    `asked` is the solver that the user passed, or None.
    """
    stored = store.settings
    if stored:
        plan = as_begun(plan, stored, asked)
    fingerprint: list[float | None] = [*probe(plan.oracle, plan.start)]
    if stored and "names" not in stored and _samples_depend_on_history(plan):
        # Releases 1 to 3 probed such an oracle in another state, so only its start can be compared.
        fingerprint[1:] = [None] * (len(fingerprint) - 1)
    tolerance = 0.0
    if stored and getattr(plan.oracle, "has_solved_start", False):
        # Another release solves for the start, and sums T, by another method. The samples remain.
        fingerprint[:2] = None, None
        if getattr(plan.oracle, "reference", None) is not None:
            tolerance = _RESCALED_TOLERANCE
    store.claim(describe(plan), fingerprint, tolerance)
    return plan


def _samples_depend_on_history(plan: Plan) -> bool:
    """Return whether `draw` has a state of its own, or uses a global generator."""
    has_own_state = plan.survey is not None and plan.survey.dependent and not is_markov(plan.oracle)
    return has_own_state or wrapper_of(plan.oracle, Seeded) is not None


def describe(plan: Plan) -> dict[str, Any]:
    """Return the settings that a run must share with a checkpoint, as JSON can hold them."""
    oracle = plan.oracle
    named, constrained = wrapper_of(oracle, Named), wrapper_of(oracle, Constrained)
    layout = None if named is None else named.w_layout
    return {
        "solver": solver_settings(plan.solver.tuned(oracle, plan.first_steps)),
        "steps": plan.max_steps,
        "first_steps": plan.first_steps,
        "replicas": plan.replicas,
        "seed": plan.seed,
        "confidence": plan.confidence,
        "simultaneous": bool(plan.simultaneous),
        "tol": plan.tol,
        "dtype": str(plan.start.dtype).removeprefix("torch."),
        "shape": list(oracle.start.shape),
        "batch": oracle.batch,
        "stratified": getattr(oracle, "stratified", False),
        "drawn_rewards": with_mean_rewards(oracle) is not oracle,
        "names": None if layout is None else [str(name) for name in layout.shapes],
        "constraint_scale": None if constrained is None else constrained.scale.log2().mean().item(),
    }


def as_begun(plan: Plan, stored: dict[str, Any], asked: object) -> Plan:
    """Return the plan, with each choice that it leaves open made as the checkpoint's run made it.

    Args:
        stored: the checkpoint's settings. Those of an older format are brought up to date in place.
        asked: the solver that the user passed, or None.
    """
    oracle = plan.oracle
    if not stored.get("drawn_rewards"):  # versions 1 and 2 paid an MDP's mean rewards
        oracle = with_mean_rewards(oracle)
    solver = _solver_as_begun(replace(plan, oracle=oracle), stored["solver"], asked)
    if "first_steps" not in stored:
        _upgrade_format_1(stored, replace(plan, oracle=oracle, solver=solver))
    if isinstance(solver, Stepwise) and stored["solver"].get("name") == type(solver).__name__:
        solver = _horizon_as_begun(solver, oracle, stored["solver"], asked)
    first_steps = plan.first_steps if plan.tol is None else stored["first_steps"]
    return replace(plan, oracle=oracle, solver=solver, first_steps=first_steps)


def _solver_as_begun(plan: Plan, stored: dict[str, Any], asked: object) -> StochasticSolver:
    """Return the solver that was chosen for the user when the run began, with its settings then.

    Versions 1 and 2 ran ROOT-SA on any oracle by default. Release 3 chose other default solvers for
    some oracles, and began with long steps whatever `step_size` said.
    """
    solver, kind = plan.solver, _DEFAULT_SOLVERS.get(stored.get("name", ""))
    if kind is None:
        return solver
    if asked is None and not isinstance(solver, kind):
        solver = kind()
        if plan.survey is not None:
            solver = tuned_to_survey(solver, plan.oracle, plan.survey, plan.start, plan.first_steps)
    if type(solver) is not kind:
        return solver
    chosen = [name for name in _CHOSEN if getattr(solver, name, None) != getattr(asked, name, None)]
    settings: dict[str, Any] = {name: stored.get(name) for name in chosen}
    return replace(cast(Any, solver), **settings)


def _upgrade_format_1(stored: dict[str, Any], plan: Plan) -> None:
    """Add the settings that format version 1 lacks. Its runs had no level, and H = 1/(1 − β)."""
    stored["first_steps"] = plan.first_steps
    horizon = as_operator(plan.oracle).worst_horizon
    if math.isinf(horizon):
        return
    if plan.tol is not None:
        draws = round(_FORMAT_1_DRAWS_PER_HORIZON * horizon)
        least = max(draws / (plan.oracle.batch * plan.replicas), FIRST_HORIZONS * horizon)
        stored["first_steps"] = min(math.ceil(least), plan.max_steps)
    if isinstance(plan.solver, Stepwise):
        stored["solver"] |= {"level": False, "horizon": horizon}


def _horizon_as_begun(
    solver: Stepwise, oracle: Oracle, stored: dict[str, Any], asked: object
) -> Stepwise:
    """Return the solver with the gain, level and horizon that were measured when the run began."""
    if stored.setdefault("gain", None) is None:  # versions 1 and 2 never measured one
        solver = replace(solver, gain=getattr(asked, "gain", None))
    if solver.gain is not None or oracle.beta is None:  # then the horizon follows the steps
        return solver
    return replace(
        solver,
        level=given(solver.level, stored.get("level")),
        horizon=given(solver.horizon, stored.get("horizon")),
    )


def solver_settings(value: Any) -> Any:
    """Return a solver's name and settings, as JSON can hold them."""
    if is_dataclass(value):
        settings = {f.name: solver_settings(getattr(value, f.name)) for f in fields(value)}
        return {"name": type(value).__name__, **settings}
    if callable(value):  # a schedule is known by its values
        return [float(value(step)) for step in _SCHEDULE_STEPS]
    return value


@torch.no_grad()
def probe(oracle: Oracle, start: Tensor) -> list[float]:
    """Return the oracle's fingerprint: random projections of its start, and of some images."""
    rng = tuning_generator()
    point, direction = torch.from_numpy(rng.random((2, *start.shape))).to(start.device)
    images = [start.double(), oracle.exact(point)]
    T = as_operator(oracle)
    count = min(max(_MOST_PROBE_DRAWS // T.width, 1), _PROBE_SAMPLES)
    prepared = T.prepare(T.replicate(point, 1))
    samples = trajectory(oracle, rng, count, 1, at=T.replicate(start, 1))
    images += [T.image(sample, prepared) for sample in samples]
    found = [(image * direction).mean().item() for image in images if image is not None]
    if is_user_oracle(oracle):  # at one point, an indicator may be the same under any law
        found += [_total(leaf) for leaf in leaves(samples[:_SUMMED_SAMPLES])]
    return found


def _total(leaf: Any) -> float:
    with suppress(TypeError, ValueError, RuntimeError):  # it need not hold numbers
        x = torch.as_tensor(leaf).double()
        return x.nan_to_num(0, 0, 0).sum().item()
    return 0.0
