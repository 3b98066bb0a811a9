"""The long-run law of the nodes under a policy: ψ = ψ M P, with entrants in place of all who leave.

Its gradient is by the implicit function theorem, on the visits x = source + x M P to some nodes. If
all leave in time, the source is the entrants. If not, it is one node of each recurrent class.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csgraph
from torch import Tensor

from faithful_sa.core.equation import Equation, Scaled
from faithful_sa.core.memory import require_memory
from faithful_sa.markov import stationary
from faithful_sa.program.expectation.transition import Product
from faithful_sa.program.grid.chains import WIDEST_SITE, sites_of
from faithful_sa.program.results.verified_law import Chain, law_by_krylov, law_by_sweeps
from faithful_sa.program.stage.policy import Policy
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.algebra.sweepable import Sweepable
from faithful_sa.solvers.derivatives.implicit import with_gradient

# Up to so many entries a chain is formed: to find ψ by elimination, and to solve for visits.
_ELIMINATED, _FORMED = 2**16, 2**22
_FEWEST_SWEPT, _FEWEST_SITES = 2**12, 32  # entries and sites, from which sweeps pay
_ROUNDING = 1e-12  # a smaller chance of leaving is none
_LEAST_OUTFLOW = 1e-6  # a smaller flow out of an iterated law cannot be told from its error
_VISITS_RTOL = 1e-13
_TYPICAL_STAY = 1e3  # periods: it only sets the tolerance of the gradient's linear system


class _Classes(NamedTuple):
    """
    Attributes:
        laws: a row for each recurrent class, with its own stationary law and no gradient.
        reached: 1 at the nodes that count, and 0 elsewhere.
        renewed: whether all leave in time, so that there is one class, which entrants renew.
    """

    laws: Tensor
    reached: Tensor
    renewed: bool


class LongRun:
    """The chain of a policy, in which `entrants` replace those who leave."""

    def __init__(self, policy: Policy, entrants: Tensor | None) -> None:
        self._grid, self._entrants, self.chain = policy.grid, entrants, policy.transition()
        entrants_tracked = entrants is not None and entrants.requires_grad
        self._tracked = policy.tracked or (torch.is_grad_enabled() and entrants_tracked)
        self._possible = policy.grid.indicator().reshape(-1)
        leaving = self._possible - self.chain.expect(self._possible)
        self._leaving = leaving * (leaving > _ROUNDING)
        if entrants is None and self._leaving.any():
            raise ValueError(
                "The process can end under this policy, so it has no stationary distribution of "
                "its own. Give entrants, the law of the states of those who replace the leavers."
            )

    def law(self) -> Tensor:
        """Return ψ over the flat nodes, with its gradient."""
        with torch.no_grad():
            laws, reached, renewed = self._classes()
        if len(laws) == 1 and not self._tracked:
            return laws[0]
        if renewed:
            assert self._entrants is not None
            visits = self._visits(self._entrants, reached, laws[0] / (laws[0] @ self._leaving))
            return visits / visits.sum()
        # Within a class, ψ is in proportion to the visits between two returns to one of its nodes.
        members = (laws > 0).double() if len(laws) > 1 else reached[None]
        pinned = torch.zeros_like(reached).index_fill_(0, laws.argmax(1), 1)
        visits = self._visits(laws.sum(0) * pinned, members.sum(0) - pinned, laws.sum(0))
        return visits * ((self._shares(members, reached) / (members @ visits)) @ members)

    def _shares(self, members: Tensor, reached: Tensor) -> Tensor:
        """Return the share of entrants that end in each class. Whoever leaves first tries again."""
        if self._entrants is None or len(members) == 1:
            return torch.ones(1, dtype=torch.float64)
        transient = reached - members.sum(0)
        on_the_way = self._visits(self._entrants * transient, transient)
        arrivals = members @ (self._entrants + self._forward(on_the_way))
        return arrivals / arrivals.sum()

    def _forward(self, mass: Tensor) -> Tensor:
        return self.chain.forward(mass, attached=self._tracked)

    def _visits(self, source: Tensor, among: Tensor, known: Tensor | None = None) -> Tensor:
        """Return the x = source + among · (x M P) with its gradient. Its value may be `known`."""
        J = self._jacobian(among.numpy(), only_for_gradients=known is not None)
        x = LinearSolver()(J, source.detach(), _VISITS_RTOL).d if known is None else known
        if not self._tracked:
            return x
        equation = Equation.of(lambda x: source + among * self._forward(x), _TYPICAL_STAY)
        return with_gradient(replace(equation, jacobian=lambda point: J), equation.evaluate(x))

    def _jacobian(self, mask: np.ndarray, only_for_gradients: bool) -> Scaled | Product | Sweepable:
        """Return the matrix of x ↦ mask · (x M P), in the form that is cheapest to solve with."""
        chain = self.chain
        if only_for_gradients and self._can_sweep:
            return Sweepable(sites_of(self._grid).reversed(), chain.M.T.tocsr(), mask)
        if only_for_gradients and chain.entries > _FORMED:
            return chain.product().transposed().scaled(mask)
        matrix = scipy.sparse.diags_array(mask) @ chain.matrix().T
        return Scaled(1, matrix.tocsr().sorted_indices())

    def _classes(self) -> _Classes:
        chain = self.chain
        if (visits := self._finite_lifetime()) is not None:
            return _Classes(visits[None] / visits.sum(), self._possible, True)
        law = None
        if self._can_sweep:
            law = law_by_sweeps(self._with_entrants(), sites_of(self._grid), chain.M)
        if law is None and chain.entries > max(_ELIMINATED, chain.M.nnz):
            law = law_by_krylov(self._with_entrants())
        if law is not None:
            renewed = bool(law @ self._leaving > _LEAST_OUTFLOW)
            if renewed or not self._leaving.any():
                return _Classes(law[None], self._possible, renewed)
        return self._eliminated()

    def _finite_lifetime(self) -> Tensor | None:
        """Return the entrants' visits to each node, if all are sure to leave by some last age.

        That chain is periodic, which defeats iteration. Without a horizon the age is a state, so no
        life is longer than the longest axis.
        """
        if self._entrants is not None and self._grid.has_periods:
            return self.chain.lifetime(self._entrants)
        if self._entrants is None or self._leaving.max() < 1 - _ROUNDING:
            return None
        mass = self._entrants.detach()
        visits = mass.clone()
        for _ in range(max(self._grid.nodes.values(), default=1)):
            mass = self.chain.forward(mass)
            if not mass.any():
                return visits
            visits += mass
        return None

    def _with_entrants(self) -> Chain:
        """Return the chain in which an entrant takes the place of each leaver."""
        chain, entrants, leaving = self.chain, self._entrants, self._leaving
        if entrants is None:
            return Chain(chain.forward, chain.expect, self._possible)
        return Chain(
            forward=lambda law: chain.forward(law) + (law @ leaving) * entrants,
            expect=lambda f: chain.expect(f) + leaving * (entrants @ f),
            possible=self._possible,
        )

    @cached_property
    def _can_sweep(self) -> bool:
        """Whether no one leaves, and Gauss–Seidel sweeps can follow the mass along a long grid."""
        markov = math.prod(self._grid.nodes[name] for name in self._grid.period.chains)
        long = markov <= WIDEST_SITE and len(self._possible) >= _FEWEST_SITES * markov
        return long and self.chain.entries > _FEWEST_SWEPT and not self._leaving.any()

    def _eliminated(self) -> _Classes:
        """Find every class exactly, from the whole matrix."""
        what = "The chain under this policy, which mixes slowly,"
        require_memory(6 * self.chain.entries, what, "Use simulate")
        matrix, outside = self.chain.matrix(), len(self._leaving)
        reached = self._possible.nonzero()[:, 0].numpy()
        if self._entrants is not None:  # all who leave pass through one more node, `outside`
            leaving, entering = (
                self._leaving.numpy()[:, None],
                self._entrants.detach().numpy()[None],
            )
            matrix = scipy.sparse.block_array([[matrix, leaving], [entering, None]], format="csr")
            matrix.eliminate_zeros()
            reached = np.sort(
                csgraph.breadth_first_order(matrix, outside, return_predecessors=False)
            )
        matrix = matrix[reached][:, reached]
        if self._entrants is None and stationary.count_classes(matrix) > 1:
            raise ValueError(
                "Under this policy some states never reach each other, so there is more than one "
                "stationary distribution. Give entrants, the law of the states at the start."
            )
        found, places = stationary.distributions(matrix), torch.as_tensor(reached).long()
        laws = found.new_zeros(len(found), outside + 1).index_copy_(1, places, found)
        counted = torch.zeros(outside + 1, dtype=torch.float64).index_fill_(0, places, 1)
        inside, renewed = laws[:, :outside], bool(laws[:, outside].any())
        return _Classes(inside / inside.sum(1, keepdim=True), counted[:outside], renewed)
