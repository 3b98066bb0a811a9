"""The derivative of one date in the steady state: in its prices, and in what is to follow it.

What follows is u, the expected value of the next date's nodes. With continuous choices, u is w.
Autograd gives both derivatives for any household. The one in u is applied once for each date of a
Jacobian, so it is also formed as sparse matrices where the maximiser can give those.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.economy.population import Population
from faithful_sa.program.grid.chains import Chains
from faithful_sa.program.grid.recursion import Recursion
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import ravelled, size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.results.distribution import at_nodes
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Step
from faithful_sa.solvers.algebra.sweepable import Sweepable
from faithful_sa.solvers.derivatives.products import pull

_LATER = "what follows"  # an input of `AutogradSlopes`, beside the parameters


class Effects(NamedTuple):
    """The changes that one change at a date makes.

    Attributes:
        w: that in the u of the date before.
        law: that in the next date's ψ.
        means: those in the means, in the order of their names.
        levels: those in the continuous choices at the flat cells, end to end.
    """

    w: Tensor
    law: Tensor
    means: Tensor
    levels: Tensor


class AutogradSlopes:
    """The derivative in some `parameters` and in u. `later` is V at rest."""

    @torch.enable_grad()
    def __init__(
        self, rest: Population, later: Tensor, names: list[str], parameters: Collection[str]
    ) -> None:
        at_rest, model = rest.policy.stage, rest.policy.model
        inputs = {name: model.parameters[name].detach().requires_grad_() for name in parameters}
        stage = at_rest.given(inputs)
        u = stage.expectation.over_chains(later)
        inputs[_LATER] = torch.zeros_like(u, requires_grad=True)
        w, maximum, values = stage.backward(
            u + inputs[_LATER], near=rest.policy.maximum, thorough=False
        )
        policy = Policy(stage, w, maximum)
        tables, choices = at_nodes(policy), policy.choices() if model.intervals else {}
        earlier = at_rest.afresh().expectation.over_chains(values)
        means = _end_to_end([rest.law @ tables[name] for name in names])
        levels = _end_to_end([choices[name] for name in model.intervals])
        # Each output is paired with a seed, and all are added up.
        seeds = Effects(
            *(torch.zeros_like(x, requires_grad=True) for x in (earlier, rest.law, means, levels))
        )
        total = seeds.w @ earlier + seeds.means @ means + seeds.levels @ levels
        total = total + rest.law @ policy.transition().expect(seeds.law, attached=True)
        # The gradients are linear in the seeds, so their own backward pass is a Jacobian product.
        gradients = torch.autograd.grad(
            total, [*inputs.values()], create_graph=True, materialize_grads=True
        )
        self._seeds, self._gradients = seeds, dict(zip(inputs, gradients, strict=True))

    def of_parameter(self, name: str) -> Effects:
        """Return the derivatives in one of the parameters."""
        return self._times(name, torch.ones((), dtype=torch.float64))

    def foresee(self, change: Tensor, laws: np.ndarray, means: np.ndarray) -> None:
        """Fill rows of zeros with the changes in ψ and in the means, going back from one in u."""
        for ahead in range(len(laws)):
            working("the effects of news", ahead / len(laws))
            change, law, mean, _ = self._times(_LATER, change)
            laws[ahead], means[ahead] = law, mean

    def _times(self, name: str, change: Tensor) -> Effects:
        options = {"retain_graph": True, "materialize_grads": True}
        return Effects(*torch.autograd.grad(self._gradients[name], self._seeds, change, **options))


class SparseSlopes:
    """The derivative in w, for a household whose choices are all continuous.

    ψ and the means move only through the choices, and each cell's through its own.

    Args:
        levels: the derivative of each continuous choice in w, from `choice_derivative`.

    Attributes:
        levels: the same, end to end.
    """

    def __init__(
        self,
        rest: Population,
        later: Tensor,
        names: list[str],
        levels: list[scipy.sparse.csr_array],
    ) -> None:
        policy = rest.policy
        self.levels = scipy.sparse.vstack(levels, format="csr")
        self._chains = Chains(policy.grid)
        linearised = policy.stage.linearise(Step(policy.w, policy.maximum, later))
        assert isinstance(linearised, Sweepable | Recursion)  # as with any continuous choice
        self._M, self._is_additive = linearised.M, policy.model.preferences.additive
        flows, means = _in_the_choices(rest, names)
        self._flows, self._means = (flows @ self.levels).tocsr(), means @ self.levels

    @classmethod
    @torch.no_grad()
    def of(cls, rest: Population, later: Tensor, names: list[str]) -> "SparseSlopes | None":
        """Return them, or None if some choices are listed or the maximiser has no derivative."""
        maximum = rest.policy.maximum
        if rest.policy.model.choices or not isinstance(maximum, ContinuousMaximum):
            return None
        levels = None if maximum.exceptions()[0] else maximum.choice_derivative()
        return None if levels is None else cls(rest, later, names, levels)

    def earlier(self, change: np.ndarray) -> np.ndarray:
        """Return the change in the w of the date before."""
        return self._expected(self._M @ change)

    def foresee(self, change: Tensor, laws: np.ndarray, means: np.ndarray) -> None:
        """Do the same as `AutogradSlopes.foresee`."""
        nodes = self._flows.shape[0]
        # w's values come before its slopes, and need not be followed if no choice depends on them.
        reads_values = (
            self.levels[:, :nodes].count_nonzero() + self._M[nodes:, :nodes].count_nonzero()
        )
        used = slice(0 if reads_values or len(change) == nodes else nodes, None)
        M, flows, x = self._M[used, used], self._flows[:, used], change.numpy()[used]
        to_means = np.ascontiguousarray(self._means[:, used])
        for ahead in range(len(laws)):
            if not x.any():  # the news lies beyond every household's horizon
                break
            laws[ahead], means[ahead] = self._chains.forward(flows @ x), to_means @ x
            x = self._expected(M @ x)

    def _expected(self, change: np.ndarray) -> np.ndarray:
        """Take the mean over the Markov states, unless risk tilts it, and M holds it already."""
        return self._chains.expect(change) if self._is_additive else change


@torch.enable_grad()
def _in_the_choices(
    rest: Population, names: list[str]
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Return the derivatives in the flat levels of the flows to the nodes, and of the means."""
    policy = rest.policy
    grid, model, cells = policy.grid, policy.model, size(policy.grid.cells)
    move = replace(policy.continuation.split.whole, discount=Discount(ends=model.ends))
    shape = (len(model.intervals) * cells, size(grid.nodes))
    flows, means = [], torch.zeros(len(names), shape[0], dtype=torch.float64)
    for chosen, _ in policy.maximum.taken():
        levels = {name: chosen[name].clone().requires_grad_() for name in model.intervals}
        chosen = chosen.plus({}, levels)
        cell = ravelled(chosen.index, grid.cells).expand(chosen.shape)
        mass = (rest.law[ravelled(chosen.index, grid.nodes)] * grid.chance(chosen)).expand(
            chosen.shape
        )
        place, weight = move.lottery(grid, chosen, mass > 0).scaled(mass)
        assert weight is not None
        seed = torch.zeros_like(weight, requires_grad=True)
        for k, (choice, level) in enumerate(levels.items()):
            slope = pull(pull(weight, level, seed, graph=True), seed, torch.ones_like(level))
            flows.append(Lottery(place, slope).matrix(cell + k * cells, torch.ones(()), shape))
            for row, name in zip(means, names, strict=True):
                if choice in model.variables[name].names:
                    own = model.derived.get(name)
                    x = chosen[name] if own is None else grid.period.mean(own, chosen, mass > 0)
                    row[cell + k * cells] = pull(weighted(mass, x).sum(), level)
    return summed(flows).T.tocsr(), means.numpy()


def _end_to_end(parts: list[Tensor]) -> Tensor:
    return torch.cat([torch.empty(0, dtype=torch.float64), *(x.reshape(-1) for x in parts)])
