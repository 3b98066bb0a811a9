"""ℓ(θ) = Σ log P(choice | state; θ), with its derivatives through the fixed point."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.panel import Panel, as_logit
from faithful_sa.data.estimation.search import CLOSE
from faithful_sa.solvers.derivatives.products import pull
from faithful_sa.solvers.exact.solve import solve


class LikelihoodPoint:
    """The likelihood at one θ. Derivatives are computed when they are first read."""

    def __init__(self, theta: Tensor, terms: Tensor, counts: np.ndarray) -> None:
        self._theta, self._terms, self._counts = theta, terms, counts
        self.theta, self.terms = theta.detach().numpy(), terms.detach().numpy()
        self.value = float(counts @ self.terms)

    @cached_property
    def gradient(self) -> np.ndarray:
        return pull(self._terms, self._theta, torch.from_numpy(self._counts)).numpy()

    @cached_property
    def scores(self) -> np.ndarray:
        """The gradient of each distinct pair's term: (pairs, parameters)."""
        # The gradient is linear in the counts, so its own gradient in them costs a pass for each
        # parameter, where the direct way would cost one for each pair.
        counts, gradient = self._weighted
        return np.stack([pull(entry, counts).numpy() for entry in gradient], 1)

    @cached_property
    def outer_product(self) -> np.ndarray:
        return self.scores.T @ (self._counts[:, None] * self.scores)

    @cached_property
    def curvature(self) -> np.ndarray:
        """Minus the Hessian."""
        H = np.stack([pull(entry, self._theta).numpy() for entry in self._weighted[1]])
        return -(H + H.T) / 2

    def is_maximum(self, free: np.ndarray) -> bool:
        """Whether a Newton step would move the parameters by next to nothing in standard errors."""
        size = 1 + abs(self.theta[free])
        gradient, curvature = size * self.gradient[free], self.curvature[np.ix_(free, free)]
        bends, directions = np.linalg.eigh(size[:, None] * curvature * size)
        # Where it is flat, a standard error is taken to be no more than the parameter's own size.
        return bool(((gradient @ directions) ** 2 / np.maximum(abs(bends), 1)).sum() <= CLOSE**2)

    @cached_property
    def _weighted(self) -> tuple[Tensor, Tensor]:
        counts = torch.tensor(self._counts, requires_grad=True)
        return counts, pull(self._terms, self._theta, counts, graph=True)


class Likelihood:
    def __init__(self, make: Callable[..., Any], parameters: Parameters, panel: Panel) -> None:
        self._make, self._parameters, self._panel = make, parameters, panel
        self._w: Tensor | None = None  # the last solution, from which the next begins
        self.refusal: str | None = None  # why the model could last not be made or solved

    def at(self, vector: np.ndarray) -> LikelihoodPoint:
        theta = torch.tensor(vector, requires_grad=True)
        with warnings.catch_warnings(action="ignore"):  # the fitted model gives its own, once
            model = self._make(**self._parameters.named(theta))
            w = solve(model, start=self._w, progress=False).w
        logit = as_logit(model, self._panel.columns.__contains__)
        terms = logit.log_probabilities(w, self._panel.states, self._panel.choices)
        self._w = w.detach().nan_to_num(neginf=0) if w.shape == model.start.shape else None
        return LikelihoodPoint(theta, terms, self._panel.counts)

    def tried(self, vector: np.ndarray) -> LikelihoodPoint | None:
        """None where the search has strayed to values that make no model."""
        try:
            point = self.at(vector)
        except (ValueError, ConvergenceError) as error:
            self.refusal, self._w = str(error), None
            return None
        return point if np.isfinite(point.value) else None
