"""Solves the Euler equation of a household that lives for ever, by the endogenous grid method.

The iterate is the logarithm of w's slope, the expected marginal value. No value enters.
"""

import math

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuous.budget import Budget, Inverse, Unsuited
from faithful_sa.program.continuous.damped import ROUGH, Round, settled
from faithful_sa.program.continuous.endogenous import Endogenous
from faithful_sa.program.continuous.noisy_budget import NoisyBudget
from faithful_sa.program.continuous.power_law import PowerLaws
from faithful_sa.solvers.algebra.gauss_seidel import Sites

_FITS = 6  # of power laws, before Newton's method goes on by itself


def euler_solution(
    budget: Budget, sites: Sites, start: Tensor, accuracy: float
) -> tuple[Tensor, Endogenous]:
    """w's slopes, and the choices at them. A `start` counts only if all of it is positive."""

    def onward(x: Tensor) -> Tensor:
        return torch.from_numpy(sites.expect(x.numpy()))

    def evaluate(logs: Tensor, near: Endogenous | Inverse) -> Round:
        inverse = near.inverse if isinstance(near, Endogenous) else near
        found = Endogenous(budget, logs.exp().expand(2, -1), inverse)
        image = onward(found.slopes())

        def M() -> scipy.sparse.csr_array:
            matrix = found.slope_matrix()
            matrix.data *= logs.exp().numpy()[matrix.indices]
            return matrix

        return Round(image.log() - logs, M, found, left=1 / image.numpy())

    inverse, s = budget.first_inverse(), torch.lerp(*budget.span, 0.8).expand(budget.shape)
    if isinstance(budget, NoisyBudget):
        reach = math.inf
        if not start.min() > 0:
            start = onward(budget.by_node(budget.marginals(budget.points, budget.knots, s)[0]))
            reach = 64.0
        logs, now = settled(start.log(), evaluate, sites, accuracy, inverse, reach)
    else:
        by_state = torch.from_numpy(sites.place.T.copy())
        worth = start[by_state].log().numpy() if start.min() > 0 else None
        for _ in range(_FITS):
            worth = PowerLaws.fitted(budget, inverse, s, sites.chain).solved(accuracy / 2, worth)
            logs = torch.empty_like(start)
            logs[by_state] = torch.from_numpy(worth)
            now = evaluate(logs, inverse)
            inverse, s = now.maximum.inverse, now.maximum.choices()
            if now.error < 1e-3:
                break
        if now.error > accuracy:
            logs, now = settled(logs, evaluate, sites, accuracy, now.maximum)
    if not now.error < max(ROUGH, accuracy):
        raise Unsuited("its iteration did not settle")
    return logs.exp(), now.maximum
