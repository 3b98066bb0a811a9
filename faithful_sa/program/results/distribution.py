"""The long-run law under a policy: ψ = ψ M P, with entrants in place of all who leave.

Its gradient is by the implicit function theorem, on the visits x = source + x M P to some nodes. If
all leave in time, the source is the entrants. If not, it is one node of each recurrent class.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csgraph
from torch import Tensor

from faithful_sa.core.equation import Equation, Scaled
from faithful_sa.core.errors import GridWarning, warn
from faithful_sa.core.inputs import Array, require_finite
from faithful_sa.core.memory import require_memory
from faithful_sa.markov import stationary
from faithful_sa.program.expectation.transition import Product
from faithful_sa.program.grid.chains import WIDEST_SITE, sites_of
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.labelled import by_label
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import ravelled, size, unravelled
from faithful_sa.program.model.random_streams import sobol
from faithful_sa.program.numerics import weighted
from faithful_sa.program.results.remarks import warnings_under
from faithful_sa.program.results.verified_law import Chain, law_by_krylov, law_by_sweeps
from faithful_sa.program.stage.policy import Policy
from faithful_sa.solvers.algebra.gauss_seidel import Sites
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.algebra.sweepable import Sweepable
from faithful_sa.solvers.derivatives.implicit import with_gradient

_ELIMINATED, _FORMED = 2**16, 2**22  # entries up to which a chain is formed: for ψ, and for visits
_SWEPT, _FEWEST_SITES = 2**12, 32  # entries and sites, for sweeps to pay
_ROUNDING = 1e-12  # a smaller chance of leaving is none
_WORK, _FEWEST, _MOST = 2**23, 2**9, 2**18  # for the draws that stand in for continuous variables
_OF_ITSELF, _OF_ALL = 0.02, 1e-6  # the error allowed in a probability, from those draws


def distribution(policy: Policy, entrants: Array | None) -> Tensor:
    """Shaped like v."""
    return torch.stack([with_shocks(own.grid, psi) for own, psi in _laws(policy, entrants)]).mean(0)


def with_shocks(grid: Grid, psi: Tensor) -> Tensor:
    """A law over the nodes, shaped like v."""
    cells = psi.new_empty(tuple(grid.packed_axes.values()))
    for piece, points in grid.pieces(grid.packed_axes):
        cells[piece] = psi[ravelled(points.index, grid.nodes)] * grid.chance(points)
    return grid.unpacked(cells)


def means(policy: Policy, entrants: Array | None) -> dict[str, Tensor]:
    """Of every variable that is not text."""
    parts = [
        {name: torch.tensordot(psi, table, 1) for name, table in at_nodes(own, psi > 0).items()}
        for own, psi in _laws(policy, entrants)
    ]
    found = {name: torch.stack([part[name] for part in parts]).mean(0) for name in parts[0]}
    moving = [name for name, x in policy.grid.model.parameters.items() if x.requires_grad]
    for name in (name for name, x in found.items() if x.requires_grad):
        found[name].register_hook(partial(warn_of_crossers, policy.grid.model, name, moving))
    return found


def warn_of_crossers(model: Declaration, name: str, parameters: Collection[str], *_: Any) -> None:
    """For the derivative of a mean in these parameters, if it is that of a comparison they move."""

    def moves(word: str) -> bool:
        own = model.derived[word].arguments if word in model.derived else ()
        return word in parameters or word in model.intervals or any(map(moves, own))

    if name in model.derived and model.variables[name].shown == torch.bool and moves(name):
        warn(
            f"{name} is a comparison, so its mean's derivatives leave out those who cross the "
            "line. Make it smooth, as ((1 - c) / 0.02).sigmoid() is for c < 1."
        )


def at_nodes(policy: Policy, used: Tensor | None = None) -> dict[str, Tensor]:
    """The same at each node, over its shocks, choices and noise. It is 0 where not `used`."""
    grid, model, count = policy.grid, policy.grid.model, size(policy.grid.nodes)
    variables = {name: x for name, x in model.shown_variables.items() if not x.labels}
    tables = {n: torch.zeros(count, *x.shape, dtype=torch.float64) for n, x in variables.items()}
    for points, share in policy.taken():
        nodes, mass = ravelled(points.index, grid.nodes), grid.chance(points) * share
        mass = mass if used is None else mass * used[nodes]
        for name, variable in variables.items():
            noisy, chance = grid.period.with_noise(points, variable.names, mass > 0)
            weight = weighted(chance, mass).expand(noisy.shape)
            x = model.derived[name](noisy, weight > 0) if name in model.derived else noisy[name]
            terms = weighted(weight.view(noisy.shape + (1,) * len(variable.shape)), x)
            rows = nodes.expand(noisy.shape).reshape(-1)
            tables[name] = tables[name].index_add(0, rows, terms.reshape(-1, *variable.shape))
    return tables


def _laws(policy: Policy, entrants: Array | None) -> list[tuple[Policy, Tensor]]:
    """ψ over the nodes. Where draws stand in for a distribution, two sets show their error."""
    grid = policy.grid
    first = None if entrants is None else as_entrants(grid, entrants)
    drawn = [*grid.drawn, *grid.model.continuous("noise")]
    policies = [_refined(policy, seed) for seed in (2, 3)] if drawn else [policy]
    laws = [(own, _LongRun(own, first).law()) for own in policies]
    for text in warnings_under(policy, laws[0][1].detach()):
        warn(text, GridWarning)
    if not drawn:
        return laws
    one, other = (psi.detach().view(tuple(grid.nodes.values())) for _, psi in laws)
    for axis, name in enumerate(grid.nodes):
        p, q = (x.movedim(axis, 0).reshape(grid.nodes[name], -1).sum(1) for x in (one, other))
        excess = (p - q).abs() / (_OF_ITSELF * (p + q) / 2 + _OF_ALL)
        if excess.max() > 1:
            k = int(excess.argmax())
            warn(
                f"Draws stand in for {', '.join(drawn)}, and leave an error in the distribution: "
                f"the chance of {name} = {grid.model.labels(name)[k]!r} is {(p + q)[k] / 2:.3g}, "
                f"give or take {(p - q)[k].abs():.1g}. Declare an event by its chance, in Markov, "
                "ends or (values, weights), and it is exact."
            )
            break
    return laws


def _refined(policy: Policy, seed: int) -> Policy:
    """With as many draws as about a second allows, and with more of them in the tails."""
    continuation, grid, noise = policy.continuation, policy.grid, policy.model.continuous("noise")
    effort = continuation.choices.count * (1000 * continuation.cost if grid.model.intervals else 1)
    room = _WORK / (
        size(grid.packed_axes) * (effort if grid.drawn or continuation.choices.smooth else 1)
    )
    room = math.sqrt(room) if grid.drawn and noise else room
    count = 2 ** int(math.log2(min(max(room, _FEWEST), _MOST)))
    period = Period(grid.model, sobol(grid.model, noise, count, seed + 2, tails=True))
    return policy.on(grid.with_draws(count, seed, tails=True).with_period(period))


def as_entrants(grid: Grid, entrants: Array) -> Tensor:
    """Over the nodes. They enter in the first period."""
    if isinstance(entrants, Mapping) and not grid.model.states.keys().isdisjoint(entrants):
        raise ValueError(
            "entrants are weights, and not a state's values as in simulate. Give an array with an "
            f"axis for each of {', '.join(grid.model.states)}. For one start, that is 1 at its "
            "place on the grid, and 0 elsewhere."
        )
    weights = by_label(grid.model, list(grid.model.states), entrants, "entrants", 0.0)
    require_finite(weights, "entrants")
    if grid.model.states and not weights.ndim:
        raise ValueError(f"entrants must have an axis for each of {', '.join(grid.model.states)}.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("entrants are weights: none may be negative, and some must be positive.")
    law = torch.nn.functional.pad(weights.reshape(-1), (0, size(grid.nodes) - weights.numel()))
    entered = law.nonzero()[:, 0]
    points = grid.points(unravelled(entered, grid.nodes), (len(entered),))
    grid.period.require_possible(points, "entrants has weight at")
    return law / law.sum()


class _Classes(NamedTuple):
    laws: Tensor  # a row for each recurrent class, without gradient
    reached: Tensor  # the nodes that count
    renewed: bool  # whether all leave in time


class _LongRun:
    def __init__(self, policy: Policy, entrants: Tensor | None) -> None:
        self._grid = grid = policy.grid
        self._entrants, self._chain = entrants, policy.transition()
        self._tracked = policy.tracked or (
            torch.is_grad_enabled() and getattr(entrants, "requires_grad", False)
        )
        ones = torch.ones(size(grid.packed_axes) // size(grid.shocks), dtype=torch.float64)
        self._possible = grid.unpacked(ones).reshape(-1)
        leaving = self._possible - self._chain.expect(self._possible)
        self._leaving = leaving * (leaving > _ROUNDING)
        if entrants is None and self._leaving.any():
            raise ValueError(
                "The process can end under this policy, so it has no stationary distribution of "
                "its own. Give entrants, the law of the states of those who replace the leavers."
            )

    def law(self) -> Tensor:
        with torch.no_grad():
            laws, reached, renewed = self._classes()
        if len(laws) == 1 and not self._tracked:
            return laws[0]
        if renewed:
            assert self._entrants is not None
            x = self._visits(self._entrants, reached, laws[0] / (laws[0] @ self._leaving))
            return x / x.sum()
        members = (laws > 0).double() if len(laws) > 1 else reached[None]
        pinned = torch.zeros_like(reached).index_fill_(0, laws.argmax(1), 1)
        x = self._visits(laws.sum(0) * pinned, members.sum(0) - pinned, laws.sum(0))
        shares = torch.ones(1, dtype=torch.float64)
        if self._entrants is not None and len(laws) > 1:  # who leaves is replaced, and tries again
            passing = reached - members.sum(0)
            before = self._visits(self._entrants * passing, passing)
            shares = members @ (self._entrants + self._forward(before))
        return x * ((shares / shares.sum() / (members @ x)) @ members)

    def _forward(self, mass: Tensor) -> Tensor:
        return self._chain.forward(mass, attached=self._tracked)

    def _visits(self, source: Tensor, among: Tensor, known: Tensor | None = None) -> Tensor:
        """x = source + among · (x M P), with its gradient."""
        chain, mask = self._chain, among.numpy()
        J: Scaled | Product | Sweepable = Product(
            lambda x: mask * chain.forward(torch.from_numpy(x)).numpy(),
            lambda f: chain.expect(torch.from_numpy(mask * f)).numpy(),
        )
        if known is not None and self._sites is not None:
            J = Sweepable(self._sites, chain.M.T.tocsr(), mask)
        elif chain.entries <= _FORMED or known is None:
            J = Scaled(
                1, (scipy.sparse.diags_array(mask) @ chain.matrix().T).tocsr().sorted_indices()
            )
        x = LinearSolver()(J, source.detach(), 1e-13).d if known is None else known
        if not self._tracked:
            return x
        equation = Equation.of(lambda x: source + among * self._forward(x), horizon=1e3)
        return with_gradient(replace(equation, jacobian=lambda point: J), equation.evaluate(x))

    def _classes(self) -> _Classes:
        chain, entrants = self._chain, self._entrants
        if entrants is not None and self._grid.model.horizon is not None:
            psi = chain.lifetime(entrants)
            return _Classes(psi[None] / psi.sum(), self._possible, True)

        found = None
        if self._sites is not None:
            found = law_by_sweeps(self._with_entrants(), sites_of(self._grid), chain.M)
        if found is None and chain.entries > max(_ELIMINATED, chain.M.nnz):
            found = law_by_krylov(self._with_entrants())
        # A smaller flow out cannot be told from the iteration's error.
        renewed = found is not None and bool(found @ self._leaving > 1e-6)
        if found is not None and (renewed or not self._leaving.any()):
            return _Classes(found[None], self._possible, renewed)
        return self._eliminated()

    def _with_entrants(self) -> Chain:
        """Return the chain in which an entrant takes the place of each leaver."""
        chain, entrants, leaving = self._chain, self._entrants, self._leaving
        if entrants is None:
            return Chain(chain.forward, chain.expect, self._possible)
        return Chain(
            forward=lambda law: chain.forward(law) + (law @ leaving) * entrants,
            expect=lambda f: chain.expect(f) + leaving * (entrants @ f),
            possible=self._possible,
        )

    @cached_property
    def _sites(self) -> Sites | None:
        """Where no one leaves, and Gauss–Seidel sweeps follow the mass along a long grid."""
        grid, chain = self._grid, self._chain
        markov = math.prod(grid.nodes[name] for name in grid.period.chains)
        long = markov <= WIDEST_SITE and len(self._possible) >= _FEWEST_SITES * markov
        if not long or chain.entries <= _SWEPT or self._leaving.any():
            return None
        return sites_of(grid).reversed()

    def _eliminated(self) -> _Classes:
        what = "The chain under this policy, which mixes slowly,"
        require_memory(6 * self._chain.entries, what, "Use simulate")
        matrix, count = self._chain.matrix(), len(self._leaving)
        reached = self._possible.nonzero()[:, 0].numpy()
        if self._entrants is not None:  # all who leave pass through one more node
            blocks = [
                [matrix, self._leaving.numpy()[:, None]],
                [self._entrants.detach().numpy()[None], None],
            ]
            matrix = scipy.sparse.block_array(blocks, format="csr")
            matrix.eliminate_zeros()
            reached = np.sort(csgraph.breadth_first_order(matrix, count, return_predecessors=False))
        matrix = matrix[reached][:, reached]
        if self._entrants is None and stationary.count_classes(matrix) > 1:
            raise ValueError(
                "Under this policy some states never reach each other, so there is more than one "
                "stationary distribution. Give entrants, the law of the states at the start."
            )
        found = stationary.distributions(matrix)
        laws = found.new_zeros(len(found), count + 1).index_copy_(
            1, torch.as_tensor(reached).long(), found
        )
        counted = torch.zeros(count + 1, dtype=torch.float64).index_fill_(
            0, torch.as_tensor(reached).long(), 1
        )
        own = laws[:, :-1]
        return _Classes(own / own.sum(1, keepdim=True), counted[:-1], bool(laws[:, -1].any()))
