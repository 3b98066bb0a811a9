"""Many households away from their steady state, a period at a time.

Each date is the household's `Stage` at that date's parameters, which govern its shocks, its choices
and the move to the next date. So what passes backward is V, the value of each node before its
shocks, and what passes forward is the law ψ of the nodes. An entrant replaces whoever leaves.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.progress import working
from faithful_sa.economy.population import BELOW, TOP, Population, edge_chances
from faithful_sa.economy.relations import Values
from faithful_sa.program.expectation.transition import Transition
from faithful_sa.program.results.distribution import at_nodes
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage

_LATER = "the next period's V"  # an input of `_Slopes`, beside the parameters
_THOROUGH = 10  # a trial path checks its choices against all others once in so many periods
_FAR_OFF = 0.5  # of a parameter's level: a linear path that moves it further is looked into


class News(NamedTuple):
    """What a rise in a parameter, s periods ahead, does at once. There is a row for each s.

    Attributes:
        laws, means: the changes in the next period's ψ, and in this period's means.
    """

    laws: Tensor
    means: Values


class Dates(NamedTuple):
    """The households at each date of a path.

    Attributes:
        stage: that of the steady state.
        ws, laws: each date's w and ψ.
        means: each variable's path.
    """

    stage: Stage
    prices: Values
    ws: list[Tensor]
    laws: list[Tensor]
    means: Values

    def policy(self, t: int) -> Policy:
        """Return the choices at one date."""
        return Policy(self.stage.given(_at_date(self.prices, t)), self.ws[t])


class Dynamics:
    """Any household near its steady state `rest`. `prices` are the parameters likely to move.

    Attributes:
        names: the variables whose means it follows.
        takes_shortcuts: if so, a path must be followed `thoroughly` before it is returned.
    """

    def __init__(self, rest: Population, prices: Collection[str] = ()) -> None:
        self.rest, self._model, self._prices = rest, rest.policy.model, prices
        self.names = [name for name, mean in rest.means.items() if not mean.ndim]
        self.takes_shortcuts = bool(self._model.intervals) and not self._model.choices
        self._slopes: dict[str, _Slopes] = {}

    @torch.no_grad()
    def follow(
        self, prices: Values, law: Tensor, thoroughly: bool = True, periods: int | None = None
    ) -> Callable[[str], Tensor]:
        """Return each mean's path by name, from a first `law` and the paths of some parameters.

        The steady state follows the last date. Unless `thoroughly`, most dates only look for
        choices near those of the next date. `periods` is needed only if no parameter moves.
        """
        return self.dates(
            prices, law, periods or len(next(iter(prices.values()))), thoroughly
        ).means.__getitem__

    @torch.no_grad()
    def dates(self, prices: Values, law: Tensor, periods: int, thoroughly: bool = True) -> Dates:
        """Return the households at each date. The arguments are as in `follow`."""
        rest, names = self.rest, [*self.names, TOP, BELOW]
        numbers = periods * (len(law) * (len(names) + 3) + 2 * self._chain.M.nnz)
        require_memory(numbers, f"A path of {periods:,} periods")
        values, policy, dates = self._values, rest.policy, []
        for t in reversed(range(periods)):
            working(f"the households at t = {t}", 1 - t / periods)
            thorough = thoroughly or t % _THOROUGH == 0 or not self.takes_shortcuts
            with _naming_the_date(t, parameters := _at_date(prices, t)):
                policy, values = _one_date_back(policy, parameters, values, thorough)
            tables = at_nodes(policy) | edge_chances(policy, rest.gridded)
            stacked = torch.stack([tables[name] for name in names])
            dates.append((policy.w, policy.transition().detached(), stacked))
        ws, laws, means = [], [], []
        for w, chain, stacked in reversed(dates):
            ws.append(w)
            laws.append(law)
            means.append(stacked @ law)
            law = chain.forward(law)
            law = law + (1 - law.sum()) * rest.entering
        by_name = dict(zip(names, torch.stack(means, 1), strict=True))
        return Dates(rest.policy.stage, prices, ws, laws, by_name)

    @torch.no_grad()
    def require_choices(self, prices: Values) -> None:
        """Raise if the households have no choice at the date when some parameter is farthest off.

        A linear path never solves the households, so nothing else would show that.
        """
        dates = set()
        for name, path in prices.items():
            level = self._model.parameters[name]
            distance, t = (path - level).abs().max(0)
            if distance > _FAR_OFF * level.abs():
                dates.add(int(t))
        for t in sorted(dates):
            with _naming_the_date(t, parameters := _at_date(prices, t)):
                _one_date_back(self.rest.policy, parameters, self._values, thorough=True)

    def news(self, parameter: str, periods: int) -> News:
        """Return the effects of news of this parameter, up to so many periods ahead."""
        change_in_values, *effects = self.at_once(parameter)
        slopes, rows = self._slopes[parameter], [effects]
        for ahead in range(1, periods):
            working(f"news of {parameter}", ahead / periods)
            change_in_values, *effects = slopes.times(_LATER, change_in_values)
            rows.append(effects)
        laws, *means = (torch.stack(column) for column in zip(*rows, strict=True))
        return News(laws, dict(zip(self.names, means, strict=True)))

    def at_once(self, parameter: str) -> tuple[Tensor, ...]:
        """Return the derivatives of V, the next ψ and each mean in this period's parameter."""
        if parameter not in self._slopes:
            together = self._prices if parameter in self._prices else [parameter]
            slopes = _Slopes(self.rest, self._values, self.names, together)
            self._slopes |= dict.fromkeys(together, slopes)
        return self._slopes[parameter].times(parameter, torch.ones((), dtype=torch.float64))

    def expectations(self, name: str, periods: int) -> Tensor:
        """Return, in row t, a variable's mean t periods after each node, less an entrant's."""
        f, entering = self.rest.tables[name].numpy(), self.rest.entering.numpy()
        rows, expect = np.empty((periods, len(f))), self._chain.product().times
        for row in rows:
            f = expect(np.subtract(f, f @ entering, out=row))
        return torch.from_numpy(rows)

    @cached_property
    @torch.no_grad()
    def _chain(self) -> Transition:
        return self.rest.policy.transition()

    @cached_property
    @torch.no_grad()
    def _values(self) -> Tensor:
        return self.rest.policy.node_values()


class _Slopes:
    """The derivative of one period at rest, in some parameters and in the next period's V."""

    @torch.enable_grad()
    def __init__(
        self, rest: Population, later: Tensor, names: list[str], parameters: Collection[str]
    ) -> None:
        at_rest, later = rest.policy.model.parameters, later.clone().requires_grad_()
        inputs = {name: at_rest[name].detach().requires_grad_() for name in parameters}
        policy, values = _one_date_back(rest.policy, inputs, later, thorough=False)
        # Each output is paired with a seed, and all are added up.
        shapes = [values.shape, rest.law.shape, *[()] * len(names)]
        seeds = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
        by_node, tables = policy.transition().expect(seeds[1], attached=True), at_nodes(policy)
        for seed, name in zip(seeds[2:], names, strict=True):
            by_node = by_node + seed * tables[name]
        total = (seeds[0] * values).sum() + rest.law @ by_node
        # The gradients are linear in the seeds, so their own backward pass is a Jacobian product.
        inputs[_LATER] = later
        gradients = torch.autograd.grad(
            total, [*inputs.values()], create_graph=True, materialize_grads=True
        )
        self._seeds, self._gradients = seeds, dict(zip(inputs, gradients, strict=True))

    def times(self, name: str, change: Tensor) -> tuple[Tensor, ...]:
        """Return the changes in V, in the next ψ and in each mean, after a change in one input."""
        return torch.autograd.grad(
            self._gradients[name], self._seeds, change, retain_graph=True, materialize_grads=True
        )


def _one_date_back(
    following: Policy, parameters: Values, later: Tensor, thorough: bool
) -> tuple[Policy, Tensor]:
    """Return a date's policy and its V, from the policy and the V of the date that follows."""
    stage = following.stage.given(parameters)
    u = stage.expectation.over_chains(later)
    w, maximum, values = stage.backward(u, near=following.maximum, thorough=thorough)
    return Policy(stage, w, maximum), values


def _at_date(prices: Values, t: int) -> Values:
    return {name: path[t] for name, path in prices.items()}


@contextmanager
def _naming_the_date(t: int, parameters: Values) -> Iterator[None]:
    """Put the date and its parameters before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        levels = ", ".join(f"{name} = {x:.6g}" for name, x in parameters.items())
        raise ValueError(f"At t = {t} of the path, with {levels}: {error}") from error
