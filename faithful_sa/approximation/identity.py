"""What tells one run from another, so that a checkpoint is never resumed by the wrong one."""

from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from faithful_sa.approximation.plan import Plan
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator


def describe(plan: Plan, dtype: torch.dtype) -> dict[str, Any]:
    oracle = plan.oracle
    return {
        "solver": solver_settings(plan.solver.tuned(oracle, plan.first_steps)),
        "steps": plan.max_steps,
        "replicas": plan.replicas,
        "seed": plan.seed,
        "confidence": plan.confidence,
        "simultaneous": bool(plan.simultaneous),
        "tol": plan.tol,
        "dtype": str(dtype).removeprefix("torch."),
        "shape": list(oracle.start.shape),
        "batch": oracle.batch,
        "stratified": getattr(oracle, "stratified", False),
    }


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
    count = min(max(2**16 // as_operator(oracle).width, 1), 64)
    prepared = as_operator(oracle).prepare(as_operator(oracle).replicate(point, 1))
    images += [
        as_operator(oracle).image(s, prepared) for s in as_operator(oracle).block(rng, count, 1)
    ]
    return [(image * direction).mean().item() for image in images if image is not None]
