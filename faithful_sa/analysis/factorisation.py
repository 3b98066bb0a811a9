"""Tests that S = D∘E and T = E∘D, and what follows from that (Theorems 3.1 and 3.2)."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from faithful_sa.analysis.probes import Finding, Report, around, compare, first_failure
from faithful_sa.core.inputs import Array, as_count, as_real, as_start, unchecked_tensor
from faithful_sa.core.noise import generator
from faithful_sa.core.system import System
from faithful_sa.solvers.exact.solve import solve

_SOLVED_FINER_BY = 100  # than `tol`, so that the solver's own error cannot fail a comparison
# A fixed point attracts if iteration brings a nearby point so many times closer. That point is at
# this share of the distance of the farthest sampled one.
_CLOSER_BY, _NEARBY = 100, 1e-4
_MOST_STEPS_OF_T = 10_000
# S has the same rate as T, but starts otherwise. It gets so many steps, and so many per step of T.
_SPARE_STEPS_OF_S, _STEPS_OF_S_PER_STEP = 1000, 10


@torch.no_grad()
def check_factorisation(
    system: System,
    *,
    S: Callable[[Tensor], Array] | None = None,
    T: Callable[[Tensor], Array] | None = None,
    starts: Sequence[Array] | None = None,
    samples: int = 50,
    nonnegative: bool = False,
    tol: float = 1e-8,
    seed: int = 0,
) -> Report:
    """Test your own S and T against a system's encoder and decoder, and return a `Report`.

    Args:
        system: a model or a `System`.
        S, T: the operators, which you have written out independently. If you leave one out, the
            system's own is used.
        starts: initial guesses for w, or by default the system's own. From each guess, w = Tw is
            solved. The solution must decode to a fixed point of S that encodes back to it. If it is
            stable under T, that fixed point must be stable under S.
        samples, seed: the number of random points to test, and their seed.
        nonnegative: whether to test only nonnegative points, for maps that are defined only there.
        tol: the largest relative difference that counts as equality.
    """
    S, T = _tensor_valued(S or system.S, "S"), _tensor_valued(T or system.T, "T")
    E, D = system.encode, system.decode
    samples, tol = as_count(samples, "samples"), as_real(tol, "tol", 0)
    rng = generator(as_count(seed, "seed", 0))

    points = partial(around, rng=rng, count=samples, nonnegative=nonnegative)

    findings = [
        first_failure(compare("S = D∘E", S(v), D(E(v)), tol, v=v) for v in points(D(system.start))),
        first_failure(compare("T = E∘D", T(w), E(D(w)), tol, w=w) for w in points(system.start)),
    ]
    for i, start in enumerate([system.start] if starts is None else starts):
        start = as_start(start, system.start, system)
        found = solve(system, start=start, tol=tol / _SOLVED_FINER_BY, raise_on_failure=False)
        if found.status not in ("converged", "precision_limit"):
            findings.append(
                Finding(f"start {i} leads to a fixed point", {"w": start}, found.message)
            )
            continue
        w, v, where = found.w, found.v, f"from start {i},"
        findings += [
            compare(f"{where} T w̄ = w̄", T(w), w, tol, w=w),
            compare(f"{where} v̄ = D w̄ is a fixed point of S", S(v), v, tol, v=v),
            compare(f"{where} E v̄ = w̄", E(v), w, tol, v=v),
        ]
        near_w, near_v = _point_near(w, rng), _point_near(v, rng)
        if (steps := _steps_to_return(T, near_w, w, _MOST_STEPS_OF_T)) is not None:
            claim = f"{where} w̄ attracts under T, and v̄ under S"
            allowed = _SPARE_STEPS_OF_S + _STEPS_OF_S_PER_STEP * steps
            returned = _steps_to_return(S, near_v, v, allowed) is not None
            findings.append(Finding(claim, None if returned else {"v": near_v}, "v did not return"))
    return Report(tuple(findings))


def _tensor_valued(function: Callable[[Tensor], Array], name: str) -> Callable[[Tensor], Tensor]:
    return lambda x: unchecked_tensor(function(x.clone()), f"the result of {name}")


def _point_near(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a random point just above x, where maps on nonnegative points are defined too."""
    return x + _NEARBY * (next(around(x, rng, 1)) - x).nan_to_num(0).abs()


def _steps_to_return(
    F: Callable[[Tensor], Tensor], x: Tensor, home: Tensor, most: int
) -> int | None:
    """Return the steps in which F brings x far closer to `home`, or None if `most` are too few."""

    def distance(x: Tensor) -> float:
        return torch.where(x == home, 0, x - home).abs().max().item()

    goal = distance(x) / _CLOSER_BY
    for step in range(1, most + 1):
        before, x = x, F(x)
        if x.shape != home.shape:
            break
        if distance(x) <= goal:
            return step
        if torch.equal(x, before):  # it has come to rest somewhere else
            break
    return None
