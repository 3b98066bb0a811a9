"""Many households of one `Program`: their means at rest, and from one period to the next.

A period's parameters govern its shocks, its choices, and the move to the next. So what passes
backward is u, the value at each node before its shocks, and what passes forward is the law ψ of
the nodes. Whoever leaves is replaced by an entrant.
"""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.progress import working
from faithful_sa.core.results import Solution, policy_of
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuous.interval_policy import IntervalPolicy, budget_of, maximum
from faithful_sa.program.continuous.searched import Maximum, Searched
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.post_decision import factorise
from faithful_sa.program.grid.transition import Transition
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.program import Program
from faithful_sa.program.recursive.certainty_equivalent import encoder
from faithful_sa.program.results.distribution import as_entrants, at_nodes, with_shocks
from faithful_sa.program.results.edges import at_the_edge, gridded
from faithful_sa.solvers.exact.solve import solve

EDGE = "edge of the grid"  # a variable that is 1 for who reaches its top or leaves it, and else 0
_NEXT = "the next u"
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
        return any("grid" in doubt for doubt in self.doubts) and self.at_the_edge > _PILED

    @cached_property
    def tables(self) -> Values:
        """Each variable's mean at each node, also where no one is at rest."""
        return at_nodes(self.policy)

    @cached_property
    def at_the_edge(self) -> float:
        """The share of the households that reach the top of a grid, or leave it."""
        return float(self.law.detach() @ _at_the_edge(self.policy, self.gridded))

    @cached_property
    def gridded(self) -> list[str]:
        return gridded(self.policy.grid)[0]

    @cached_property
    def entering(self) -> Tensor:
        """The law of those who replace the leavers. If none leave, any law will do."""
        given = self._entrants
        return self.law if given is None else as_entrants(self.policy.grid, given).detach()

    @property
    def entry_value(self) -> Tensor:
        grid = self.policy.grid
        return weighted(with_shocks(grid, self.entering), self.solution.v).sum()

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

    def __init__(self, rest: Population, prices: Collection[str] = ()) -> None:
        """`prices` are the parameters that are likely to move."""
        self.rest, self._model, self._prices = rest, rest.model.as_declaration(), prices
        self.names = [name for name, x in rest.means.items() if not x.ndim]
        self._slopes: dict[str, _Slopes] = {}
        # If so, a path must be followed `thoroughly` before it is returned.
        self.takes_shortcuts = bool(self._model.intervals) and not self._model.choices

    @torch.no_grad()
    def follow(
        self, prices: Values, law: Tensor, thoroughly: bool = True
    ) -> Callable[[str], Tensor]:
        """Each mean's path, from a first `law`, given those of some parameters. Rest follows.

        Unless `thoroughly`, most dates only look for choices near those of the next date.
        """
        rest, periods, names = self.rest, len(next(iter(prices.values()))), [*self.names, EDGE]
        numbers = periods * (len(law) * len(names) + 2 * rest.chain.M.nnz)
        require_memory(numbers, f"A path of {periods:,} periods")
        u, policy, steps = rest.u, rest.policy, []
        for t in reversed(range(periods)):
            working(f"the households at t = {t}", 1 - t / periods)
            model = self._model.given({name: path[t] for name, path in prices.items()})
            thorough = thoroughly or t % _THOROUGH == 0 or bool(model.choices)
            policy = _policy(model, u, policy, thorough)
            u = _value(policy)
            tables = at_nodes(policy) | {EDGE: _at_the_edge(policy, rest.gridded)}
            steps.append((_chain(policy).bare(), torch.stack([tables[name] for name in names])))
        means = []
        for chain, table in reversed(steps):
            means.append(table @ law)
            law = chain.forward(law)
            law = law + (1 - law.sum()) * rest.entering
        return dict(zip(names, torch.stack(means, 1), strict=True)).__getitem__

    def news(self, parameter: str, periods: int) -> News:
        du, *row = self.at_once(parameter)
        slopes, rows = self._slopes[parameter], [row]
        for s in range(1, periods):
            working(f"news of {parameter}", s / periods)
            du, *row = slopes.times(_NEXT, du)
            rows.append(row)
        laws, *means = (torch.stack(column) for column in zip(*rows, strict=True))
        return News(laws, dict(zip(self.names, means, strict=True)))

    def at_once(self, parameter: str) -> tuple[Tensor, ...]:
        """The derivatives of u, of the next ψ and of each mean, in this period's parameter."""
        if parameter not in self._slopes:
            together = self._prices if parameter in self._prices else [parameter]
            self._slopes |= dict.fromkeys(together, _Slopes(self.rest, self.names, together))
        return self._slopes[parameter].times(parameter, torch.ones((), dtype=torch.float64))

    def expectations(self, name: str, periods: int) -> Tensor:
        """Row t has a variable's mean t periods after each node, less that of an entrant."""
        f, entering = self.rest.tables[name].numpy(), self.rest.entering.numpy()
        rows, expect = np.empty((periods, len(f))), self.rest.chain.product().times
        for row in rows:
            f = expect(np.subtract(f, f @ entering, out=row))
        return torch.from_numpy(rows)


class _Slopes:
    """The derivative of one period at rest, in some parameters and in the next period's u."""

    @torch.enable_grad()
    def __init__(self, rest: Population, names: list[str], parameters: Collection[str]) -> None:
        model, u = rest.model.as_declaration(), rest.u.clone().requires_grad_()
        inputs = {name: model.parameters[name].detach().requires_grad_() for name in parameters}
        policy = _policy(model.given(inputs), u, rest.policy, thorough=False)
        shapes = [u.shape, rest.law.shape, *[()] * len(names)]
        seeds = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        outcome, tables = _chain(policy).expect(seeds[1], attached=True), at_nodes(policy)
        for seed, name in zip(seeds[2:], names, strict=True):
            outcome = outcome + seed * tables[name]
        total, inputs[_NEXT] = (seeds[0] * _value(policy)).sum() + rest.law @ outcome, u
        # These are linear in the seeds, so their own backward pass is a product with the Jacobian.
        pulled = torch.autograd.grad(
            total, [*inputs.values()], create_graph=True, materialize_grads=True
        )
        self._seeds, self._pulled = seeds, dict(zip(inputs, pulled, strict=True))

    def times(self, name: str, change: Tensor) -> tuple[Tensor, ...]:
        """The changes in u, in the next ψ and in each mean."""
        return torch.autograd.grad(
            self._pulled[name], self._seeds, change, retain_graph=True, materialize_grads=True
        )


def _policy(model: Declaration, u: Tensor, near: Policy, thorough: bool) -> Policy:
    """The best choices of one period, given the next one's u. They are sought `near` others."""
    if not isinstance(near, IntervalPolicy):
        grid = Grid(model)
        grid.void, split = near.grid.void, factorise(grid)
        E = encoder(grid, split)
        return Policy(Decoder(grid, split), E.after(E.onward(u, 0.0)))
    problem, (earlier,) = type(near.problem)(model), near.maxima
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
    return encoder(policy.grid, D.split).over_shocks(v)


@torch.no_grad()
def _at_the_edge(policy: Policy, states: list[str]) -> Tensor:
    nowhere = torch.zeros(size(policy.grid.nodes), dtype=torch.float64)
    return sum((at_the_edge(policy, policy.grid.period.rules[name]) for name in states), nowhere)


def _chain(policy: Policy) -> Transition:
    move = replace(policy.D.split.whole, discount=Discount(ends=policy.grid.model.ends))
    return Transition(policy, move)
