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
from faithful_sa.sampling.operator import as_operator, is_own
from faithful_sa.sampling.oracles import with_mean_rewards
from faithful_sa.sampling.samples import leaves, trajectory
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.stepwise import Stepwise


def describe(plan: Plan, dtype: torch.dtype) -> dict[str, Any]:
    oracle = plan.oracle
    return {
        "solver": solver_settings(plan.solver.tuned(oracle, plan.first_steps)),
        "steps": plan.max_steps,
        "first_steps": plan.first_steps,
        "replicas": plan.replicas,
        "seed": plan.seed,
        "confidence": plan.confidence,
        "simultaneous": bool(plan.simultaneous),
        "tol": plan.tol,
        "dtype": str(dtype).removeprefix("torch."),
        "shape": list(oracle.start.shape),
        "batch": oracle.batch,
        "stratified": getattr(oracle, "stratified", False),
        "drawn_rewards": with_mean_rewards(oracle) is not oracle,
    }


def as_begun(plan: Plan, stored: dict[str, Any], asked: object) -> Plan:
    """`plan`, with what it leaves open as a checkpoint's settings have it.

    Those of format version 1 are brought up to date in place. Its runs had no level, and were
    tuned from 1/(1 − β). Runs of versions 1 and 2 paid an MDP's mean rewards, and go on doing so.
    They had no gain, and ran ROOT-SA on any oracle if no solver was `asked` for.
    """
    oracle, solver = plan.oracle, plan.solver
    if not stored.get("drawn_rewards"):
        oracle = with_mean_rewards(oracle)
    if asked is None and stored["solver"].get("name") == "RootSA":
        solver = solver if isinstance(solver, RootSA) else RootSA()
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
    samples = trajectory(oracle, rng, count, 1)
    images += [T.image(sample, prepared) for sample in samples]
    found = [(image * direction).mean().item() for image in images if image is not None]
    # At one point, an indicator may be the same under any law.
    return found + [_size(x) for x in leaves(samples[:4]) if is_own(oracle)]


def _size(leaf: Any) -> float:
    with suppress(TypeError, ValueError, RuntimeError):  # it need not hold numbers
        x = torch.as_tensor(leaf).double()
        return x.nan_to_num(0, 0, 0).sum().item()
    return 0.0
