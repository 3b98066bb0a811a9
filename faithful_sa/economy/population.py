"""Many households of one `Program`: their means at rest, and from one period to the next.

A period's parameters govern its shocks, its choices, and the move to the next. So what passes
backward is u, the value at each node before its shocks, and what passes forward is the law ψ of
the nodes. Whoever leaves is replaced by an entrant.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.progress import working
from faithful_sa.core.results import Solution, policy_of
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuous.policy import IntervalPolicy, budget_of, maximum
from faithful_sa.program.continuous.problem import IntervalProblem
from faithful_sa.program.continuous.searched import Maximum, Searched
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.factorisation import factorise
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import Transition
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import size
from faithful_sa.program.program import Program
from faithful_sa.program.results.distribution import as_entrants, at_nodes
from faithful_sa.program.results.edges import gridded
from faithful_sa.solvers.derivatives.products import pull
from faithful_sa.solvers.exact.solve import solve

TOP = "top of the grid"  # a variable that is 1 there, and else 0
_PILED = 0.25  # the share of households there from which the grid, and not the model, decides
_THOROUGH = 10  # a search looks at the whole interval once in so many periods


def has_steps(model: Declaration) -> bool:
    """Whether means jump as prices move, since all at a node switch their choice at once."""
    return model.scale is None and any(len(values) > 1 for values in model.choices.values())


class Population:
    """In the long run, at fixed parameters. If those have a gradient, so do the `means`.

    Attributes:
        doubts: the warnings of its solution, which matter only if it is the last that is tried.
    """

    def __init__(self, model: Program, entrants: Any, start: Solution | None) -> None:
        self.model, self._entrants = model, entrants
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.solution = solve(model, start=start, progress=False)
            self.policy: Policy = policy_of(self.solution).again(self.solution.w)
            law = model.distribution(self.solution, entrants=entrants)
            self.law = law.reshape(size(self.policy.grid.nodes), -1).sum(1)
            tables = at_nodes(self.policy, self.law > 0)
        self.means = {name: torch.tensordot(self.law, x, 1) for name, x in tables.items()}
        self.doubts = list(dict.fromkeys(str(x.message) for x in caught or ()))

    @property
    def is_piled(self) -> bool:
        """A top that `solve` has no doubt about is a real limit, such as the oldest age."""
        return any("grid" in doubt for doubt in self.doubts) and bool(self.law @ self.top > _PILED)

    @cached_property
    def tables(self) -> Values:
        """Each variable's mean at each node, also where no one is at rest."""
        return at_nodes(self.policy)

    @cached_property
    def top(self) -> Tensor:
        """1 at the nodes that lie at the top of a grid."""
        grid = self.policy.grid
        table = torch.zeros(tuple(grid.nodes.values()), dtype=torch.float64)
        for name in gridded(grid)[0]:
            table.select(list(grid.nodes).index(name), -1).fill_(1)
        return table.view(-1)

    @cached_property
    def entering(self) -> Tensor:
        """The law of those who replace the leavers. If none leave, any law will do."""
        given = self._entrants
        return self.law if given is None else as_entrants(self.policy.grid, given).detach()

    @cached_property
    def chain(self) -> Transition:
        return _chain(self.policy)

    @cached_property
    @torch.no_grad()
    def u(self) -> Tensor:
        return _value(self.policy)


class News(NamedTuple):
    """What a rise in a parameter, s periods ahead, does at once. There is a row for each s."""

    laws: Tensor  # to the next period's ψ
    means: Values


class Dynamics:
    """Any household near a steady state, a period at a time."""

    def __init__(self, rest: Population) -> None:
        self.rest, self._model = rest, rest.model.as_declaration()
        self.names = [name for name, x in rest.means.items() if not x.ndim]

    @torch.no_grad()
    def follow(self, prices: Values, law: Tensor) -> Callable[[str], Tensor]:
        """Each mean's path, from a first `law`, given those of some parameters. Rest follows."""
        periods, own = len(next(iter(prices.values()))), self.names
        require_memory(periods * len(law) * (len(own) + 6), f"A path of {periods:,} periods")
        u, policy, steps = self.rest.u, self.rest.policy, []
        for t in reversed(range(periods)):
            working(f"the households at t = {t}", 1 - t / periods)
            model = self._model.given({name: path[t] for name, path in prices.items()})
            policy = _policy(model, u, policy, thorough=t % _THOROUGH == 0 or bool(model.choices))
            u, chain = _value(policy), _chain(policy)
            steps.append((chain.forward, at_nodes(policy) | {TOP: self.rest.top}))
        rows = []
        for forward, tables in reversed(steps):
            rows.append([law @ tables[name] for name in (*own, TOP)])
            law = forward(law)
            law = law + (1 - law.sum()) * self.rest.entering
        return dict(
            zip((*own, TOP), torch.tensor(rows, dtype=torch.float64).T, strict=True)
        ).__getitem__

    def news(self, parameter: str, periods: int) -> News:
        product, rows = self.derivative(parameter), []
        du, dx = torch.zeros_like(self.rest.u), torch.ones((), dtype=torch.float64)
        for s in range(periods):
            working(f"news of {parameter}", s / periods)
            du, *row = product(du, dx * (s == 0))
            rows.append(row)
        laws, *means = (torch.stack(column) for column in zip(*rows, strict=True))
        return News(laws, dict(zip(self.names, means, strict=True)))

    def expectations(self, name: str, periods: int) -> Tensor:
        """Row t has a variable's mean t periods after each node, less that of an entrant."""
        rest, rows = self.rest, [self.rest.tables[name]]
        for _ in range(periods):
            rows[-1] = rows[-1] - rows[-1] @ rest.entering
            rows.append(rest.chain.expect(rows[-1]))
        return torch.stack(rows)[:-1]

    @torch.enable_grad()
    def derivative(self, parameter: str) -> Callable[[Tensor, Tensor], tuple[Tensor, ...]]:
        """From changes in the next u and in the parameter, to those in u, the next ψ and means."""
        rest, names = self.rest, self.names
        inputs = [x.clone().requires_grad_() for x in (rest.u, self._model.parameters[parameter])]
        policy = _policy(self._model.given({parameter: inputs[1]}), inputs[0], rest.policy, False)
        shapes = [rest.u.shape, rest.law.shape, *[()] * len(names)]
        seeds = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        outcome = _chain(policy).expect(seeds[1], attached=True)
        tables = at_nodes(policy)
        for seed, name in zip(seeds[2:], names, strict=True):
            outcome = outcome + seed * tables[name]
        total = (seeds[0] * _value(policy)).sum() + rest.law @ outcome
        # These are linear in the seeds, so their own backward pass is a product with the Jacobian.
        pulled = [pull(total, x, graph=True) for x in inputs]

        @torch.enable_grad()
        def product(du: Tensor, dx: Tensor) -> tuple[Tensor, ...]:
            change = (pulled[0] * du).sum() + (pulled[1] * dx if dx else 0)
            return torch.autograd.grad(change, seeds, retain_graph=True, materialize_grads=True)

        return product


def _policy(model: Declaration, u: Tensor, near: Policy, thorough: bool) -> Policy:
    """The best choices of one period, given the next one's u. They are sought `near` others."""
    if not isinstance(near, IntervalPolicy):
        grid = Grid(model)
        grid.void, split = near.grid.void, factorise(grid)
        E = Encoder(grid, split)
        return Policy(Decoder(grid, split), E.after(E.onward(u, 0.0)))
    problem, (earlier,) = IntervalProblem(model), near.maxima
    w = problem.onward(u)
    with torch.no_grad():
        if isinstance(earlier, Searched):
            found: Maximum = Searched(problem, w, earlier, thorough)
        else:
            found = maximum(problem, budget_of(problem)[0], w, earlier, thorough)
    return IntervalPolicy(problem, w, found)


def _value(policy: Policy) -> Tensor:
    """u, from the choices of its period."""
    if isinstance(policy, IntervalPolicy):
        (found,) = policy.maxima
        return (found.again(policy.w) if policy.tracked else found).means()
    D, (v, chosen) = policy.D, policy.decided
    v = D.attached(policy.w, chosen) if policy.tracked else v
    return Encoder(policy.grid, D.split).over_shocks(v)


def _chain(policy: Policy) -> Transition:
    move = replace(policy.D.split.whole, discount=Discount(ends=policy.grid.model.ends))
    return Transition(policy, move)
