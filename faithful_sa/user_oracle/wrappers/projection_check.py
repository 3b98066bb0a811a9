"""Checks that a user's `project` gives the nearest point of a convex set.

Any other way back into the set, such as clamping and then dividing by the sum, defines another
equation, whose root is wrong by an amount that no check on draws can see.
"""

import inspect

import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.wrapper import overrides, unwrapped

_DISTANCES = (1e-2, 1.0, 1e2, 1e4)  # times the size of the start, at which points are tried
_POINTS = 12  # at each distance
_TOLERANCE = 1e-6  # relative; loose enough for a projection that is found by iterating


def is_constrained(oracle: Oracle) -> bool:
    """Return whether the oracle has a constraint. A faulty `project` raises a `ValueError`.

    An oracle may have a helper of its own that happens to be called `project`. That is no error.
    """
    if not overrides(oracle, "project"):
        return False
    try:
        _check(oracle)
    except Exception as error:
        if not _calls_project_itself(unwrapped(oracle)):
            raise
        warn(
            "The oracle's project is taken for a helper of its own, and not for a constraint. "
            f"Rename it to avoid this warning. As a constraint it would be refused: {error}",
            InputWarning,
        )
        return False
    return True


def _check(oracle: Oracle) -> None:
    start, rng = oracle.start.reshape(-1).double(), generator(0)
    for distance in _DISTANCES:
        size = distance * (1 + start.abs().max().item())
        points = start + size * torch.from_numpy(rng.normal(size=(_POINTS, len(start)))).to(start)
        tolerance = _TOLERANCE * points.abs().max().item()
        nearest = _projected(oracle, points)
        if (_projected(oracle, points[:1]) - nearest[:1]).abs().max() > tolerance:
            raise ValueError(
                "project must treat each replica on its own. The replicas are on the first axis of "
                "w, so take any sum or norm over the other axes."
            )
        midpoints = (nearest + nearest.roll(1, 0)) / 2
        feasible = torch.cat([nearest, midpoints])
        if (_projected(oracle, feasible) - feasible).abs().max() > tolerance:
            raise ValueError(
                "project must map onto a convex set, and leave the points of that set as they are. "
                "It moved one of its own results, or a point halfway between two of them."
            )
        # From the nearest point, no other point of the set lies in the direction of the original.
        outward, to_others = points - nearest, feasible[None] - nearest[:, None]
        overlap = (to_others * outward[:, None]).sum(2)
        if (overlap > tolerance * (outward.norm(dim=1)[:, None] + to_others.norm(dim=2))).any():
            raise ValueError(
                "project must return the nearest point of the set, in Euclidean distance, but a "
                "nearer one exists. For a simplex, subtract a common amount and then clamp: "
                "dividing by the sum gives a wrong root."
            )


def _projected(oracle: Oracle, points: Tensor) -> Tensor:
    given = points.reshape(-1, *oracle.start.shape).clone()
    result = oracle.project(given)
    if not isinstance(result, Tensor) or result.shape != given.shape:
        raise ValueError(
            f"project must return a tensor shaped like its argument, {tuple(given.shape)}, with "
            "the replicas on the first axis."
        )
    if not result.isfinite().all():
        raise ValueError("project gave NaN or ∞. It must take any point, however far from the set.")
    return result.detach().reshape(points.shape).double()


def _calls_project_itself(oracle: Oracle) -> bool:
    """Return whether another of the oracle's methods, or a function inside one, names `project`."""
    methods = inspect.getmembers(type(oracle), inspect.isfunction)
    pending = [inspect.unwrap(method).__code__ for name, method in methods if name != "project"]
    while pending:
        code = pending.pop()
        if "project" in code.co_names:
            return True
        pending += filter(inspect.iscode, code.co_consts)
    return False
