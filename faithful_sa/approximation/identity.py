"""A run's settings and a fingerprint of its oracle, so that no other run resumes its checkpoint."""

import math
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from faithful_sa.approximation.plan import Plan
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.sampling.oracles import with_mean_rewards
from faithful_sa.sampling.samples import is_markov, leaves, trajectory
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.stepwise import Stepwise
from faithful_sa.user_oracle.choosing import fitted
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.wrappers.constrained import Constrained
from faithful_sa.user_oracle.wrappers.named import Named
from faithful_sa.user_oracle.wrappers.seeded import Seeded

_DEFAULT_SOLVERS = {kind.__name__: kind for kind in (RootSA, RobbinsMonro, StochasticNewton)}
# Settings that `fitted` may fill in, and that an earlier release may have filled in otherwise.
_CHOSEN = ("warm_up", "restarts", "restart_step_size", "jumps", "separable")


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
    store.claim(describe(plan), fingerprint)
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
    """`plan`, with what it leaves open as a checkpoint's settings have it.

    Those of format version 1 are brought up to date in place. Its runs had no level, and were
    tuned from 1/(1 − β). Runs of versions 1 and 2 paid an MDP's mean rewards, and go on doing so.
    They had no gain, and ran ROOT-SA on any oracle if no solver was `asked` for. Release 3 chose
    other default solvers for some oracles, and began with long steps whatever `step_size` said.
    """
    oracle, solver = plan.oracle, plan.solver
    if not stored.get("drawn_rewards"):
        oracle = with_mean_rewards(oracle)
    began_with = _DEFAULT_SOLVERS.get(stored["solver"].get("name"))
    if asked is None and began_with is not None and not isinstance(solver, began_with):
        solver = began_with()
        if plan.survey is not None:
            solver = fitted(solver, oracle, plan.survey, plan.start, plan.first_steps)
    if began_with is type(solver):
        chosen = [n for n in _CHOSEN if getattr(solver, n, None) != getattr(asked, n, None)]
        solver = replace(solver, **{name: stored["solver"].get(name) for name in chosen})
    if "first_steps" not in stored:
        stored["first_steps"], worst = plan.first_steps, as_operator(oracle).worst_horizon
        if worst < math.inf and plan.tol is not None:
            least = round(500 * worst) / (oracle.batch * plan.replicas)
            stored["first_steps"] = min(math.ceil(max(least, 30 * worst)), plan.max_steps)
        if isinstance(solver, Stepwise) and worst < math.inf:
            stored["solver"] |= {"level": False, "horizon": worst}
    if isinstance(solver, Stepwise) and stored["solver"].get("name") == type(solver).__name__:
        if stored["solver"].setdefault("gain", None) is None:
            solver = replace(solver, gain=getattr(asked, "gain", None))
        if solver.gain is None and oracle.beta is not None:  # or its horizon follows the steps
            left_open = (name for name in ("level", "horizon") if getattr(solver, name) is None)
            solver = replace(solver, **{name: stored["solver"].get(name) for name in left_open})
    first_steps = plan.first_steps if plan.tol is None else stored["first_steps"]
    return replace(plan, oracle=oracle, solver=solver, first_steps=first_steps)


def solver_settings(value: Any) -> Any:
    """A solver's name and settings, as JSON can hold them."""
    if is_dataclass(value):
        settings = {f.name: solver_settings(getattr(value, f.name)) for f in fields(value)}
        return {"name": type(value).__name__, **settings}
    if callable(value):  # a schedule is known by its values
        return [float(value(10**power)) for power in range(4)]
    return value


@torch.no_grad()
def probe(oracle: Oracle, start: Tensor) -> list[float]:
    """Random projections of the start, and of the operator and some samples at a fixed point."""
    rng = generator(0, 2**31)
    point, direction = torch.from_numpy(rng.random((2, *start.shape))).to(start.device)
    images = [start.double(), oracle.exact(point)]
    T = as_operator(oracle)
    count, prepared = min(max(2**16 // T.width, 1), 64), T.prepare(T.replicate(point, 1))
    samples = trajectory(oracle, rng, count, 1, at=T.replicate(start, 1))
    images += [T.image(sample, prepared) for sample in samples]
    found = [(image * direction).mean().item() for image in images if image is not None]
    # At one point, an indicator may be the same under any law.
    return found + [_size(x) for x in leaves(samples[:4]) if is_user_oracle(oracle)]


def _size(leaf: Any) -> float:
    with suppress(TypeError, ValueError, RuntimeError):  # it need not hold numbers
        x = torch.as_tensor(leaf).double()
        return x.nan_to_num(0, 0, 0).sum().item()
    return 0.0
