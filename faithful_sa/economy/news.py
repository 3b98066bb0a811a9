"""The Jacobians of households' means, by the fake-news algorithm.

Entry [t, u] is the response at t to a rise in a parameter at u, which is announced at 0. At rest,
choices depend only on how far ahead the rise is. So one backward pass gives what news does
at once, and one pass of expectations carries each change in ψ on to later means. That is F, the
response to news that is withdrawn a period later, and J[t, u] = F[t, u] + J[t − 1, u − 1]
(Auclert, Bardóczy, Rognlie and Straub, 2021).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.economy.dynamics import Dynamics
from faithful_sa.economy.relations import Values

_PATTERNS = 96  # in time. The news of the standard households needs about 80 of them
_LEFT_OUT = 1e-10  # the share of the news that those patterns may miss


class _Factored(NamedTuple):
    """The changes in ψ after news at each distance, as the product `patterns @ laws`.

    The effects of news fade smoothly with its distance, so a few patterns in time span them all.
    That makes each Jacobian several times cheaper. `patterns` is None if they do not.
    """

    patterns: np.ndarray | None
    laws: np.ndarray

    @classmethod
    def of(cls, laws: np.ndarray) -> "_Factored":
        """Find the patterns from random sums of nodes, and verify them on one more such sum."""
        periods, nodes = laws.shape
        if min(periods, nodes) < 2 * _PATTERNS:
            return cls(None, laws)
        rng, whole = generator(0), nodes - nodes % _PATTERNS
        groups = laws[:, :whole].reshape(periods, -1, _PATTERNS)
        sums = np.einsum("tgk,gk->tk", groups, rng.standard_normal(groups.shape[1:]))
        patterns, probe = np.linalg.qr(sums)[0], laws @ rng.standard_normal(nodes)
        missed = probe - patterns @ (probe @ patterns)
        if not abs(missed).max() <= _LEFT_OUT * abs(probe).max():
            return cls(None, laws)
        return cls(patterns, patterns.T @ laws)

    def effects_on(self, expectations: np.ndarray) -> np.ndarray:
        """Return the effect on each row of `expectations`, with a column for each distance."""
        effects = expectations @ self.laws.T
        return effects if self.patterns is None else effects @ self.patterns.T


class Jacobians:
    """The Jacobians over so many periods. It keeps its passes, since several pairs share each."""

    def __init__(self, dynamics: Dynamics, periods: int) -> None:
        numbers = periods * (4 * periods + 4 * len(dynamics.rest.law))
        require_memory(numbers, f"A Jacobian of {periods:,} periods", "Take fewer")
        self.dynamics, self.periods = dynamics, periods
        self._news: dict[str, tuple[_Factored, Values]] = {}
        self._expectations: dict[str, Tensor] = {}
        self._found: dict[tuple[str, str], Tensor] = {}

    @torch.no_grad()
    def __call__(self, name: str, parameter: str) -> Tensor:
        """Return that of one variable's mean in one parameter."""
        if (name, parameter) not in self._found:
            self._found[name, parameter] = self._made(name, parameter)
        return self._found[name, parameter]

    @torch.no_grad()
    def after_start(self, name: str, law: Tensor) -> Tensor:
        """Return the change in a mean's path at fixed prices, if ψ starts from this law."""
        return self._expected(name) @ (law - self.dynamics.rest.law)

    def _expected(self, name: str) -> Tensor:
        if name not in self._expectations:
            self._expectations[name] = self.dynamics.expectations(name, self.periods)
        return self._expectations[name]

    def _made(self, name: str, parameter: str) -> Tensor:
        if parameter not in self._news:
            news = self.dynamics.news(parameter, self.periods)
            self._news[parameter] = _Factored.of(news.laws.numpy()), news.means
        laws, means = self._news[parameter]
        J = np.vstack([means[name], laws.effects_on(self._expected(name)[:-1].numpy())])
        for t in range(1, self.periods):
            J[t, 1:] += J[t - 1, :-1]
        if not np.isfinite(J).all():
            raise ValueError(f"The mean of {name} has no finite derivative in {parameter} here.")
        return torch.from_numpy(J)
