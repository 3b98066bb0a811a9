"""The Jacobians of households' means, by the fake-news algorithm.

Entry [t, u] is the response at t to a rise in a parameter at u, which is announced at 0. At rest,
choices depend only on how far ahead the rise is. So one backward pass gives what news does
at once, and one pass of expectations carries each change in ψ on to later means. That is F, the
response to news that is withdrawn a period later, and J[t, u] = F[t, u] + J[t − 1, u − 1]
(Auclert, Bardóczy, Rognlie and Straub, 2021).
"""

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.economy.dynamics import Dynamics, News


class Jacobians:
    """The Jacobians over so many periods. It keeps its passes, since several pairs share each."""

    def __init__(self, dynamics: Dynamics, periods: int) -> None:
        numbers = periods * (4 * periods + 4 * len(dynamics.rest.law))
        require_memory(numbers, f"A Jacobian of {periods:,} periods", "Take fewer")
        self.dynamics, self.periods = dynamics, periods
        self._news: dict[str, News] = {}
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
            self._news[parameter] = self.dynamics.news(parameter, self.periods)
        laws, means = self._news[parameter]
        J = np.vstack([means[name], self._expected(name)[:-1].numpy() @ laws.numpy().T])
        for t in range(1, self.periods):
            J[t, 1:] += J[t - 1, :-1]
        if not np.isfinite(J).all():
            raise ValueError(f"The mean of {name} has no finite derivative in {parameter} here.")
        return torch.from_numpy(J)
