"""Calls the user's `predicted`, with its parameters in a form that it can take."""

import warnings
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.moments.observed import Observed
from faithful_sa.solvers.derivatives.products import pull

# A Jacobian through a Program's solution and distribution costs about as much as ten solves. A
# forward difference costs one solve for each parameter, so it is the faster up to about here.
MOST_PARAMETERS_BY_DIFFERENCES = 8

# These say that the model has no solution. NumPy's LinAlgError is a ValueError.
_NO_SOLUTION = (ValueError, ArithmeticError, ConvergenceError, torch.linalg.LinAlgError)


class Form(Enum):
    """How the parameters are passed. If one form fails, the next is tried."""

    TRACKED_TENSORS = auto()
    TENSORS = auto()
    NUMPY = auto()


class Prediction(NamedTuple):
    """The model's moments at one θ, and the warnings that it gave there."""

    theta: Tensor
    moments: Tensor
    warnings: list[warnings.WarningMessage]

    @property
    def values(self) -> np.ndarray:
        return self.moments.detach().numpy()

    def autograd_jacobian(self) -> np.ndarray | None:
        """Return the Jacobian (moments, parameters), or None if autograd has none."""
        if not self.theta.requires_grad or not self.moments.requires_grad:
            return None
        try:
            # u ↦ Jᵀu is linear, so its own backward pass gives a column of J.
            u = torch.zeros_like(self.moments, requires_grad=True)
            pulled = pull(self.moments, self.theta, u, graph=True)
            return np.stack([pull(entry, u).numpy() for entry in pulled], 1)
        except RuntimeError:  # an operation has no such derivative
            return None


class Predictor:
    def __init__(
        self, predicted: Callable[..., Any], parameters: Parameters, observed: Observed
    ) -> None:
        self._predicted, self._parameters, self._observed = predicted, parameters, observed
        self._forms = list(Form)
        if len(parameters.names) <= MOST_PARAMETERS_BY_DIFFERENCES:
            self._forms.remove(Form.TRACKED_TENSORS)
        self.refusal: str | None = None  # why the model last had no solution

    def at_start(self) -> Prediction:
        """Return the first prediction. Here every error is the user's to see."""
        prediction = self._in_any_form(self._parameters.start, final=())
        if (missing := ~np.isfinite(prediction.values)).any():
            raise ValueError(
                f"At the start, predicted is NaN or infinite at {self._observed.named(missing)}. "
                "Start where the model has a solution."
            )
        return prediction

    def tried(self, vector: np.ndarray, *, tracked: bool = False) -> Prediction | None:
        """Return None where the model has no solution. Only if `tracked` may autograd record."""
        try:
            prediction = self._in_any_form(vector, final=_NO_SOLUTION, tracked=tracked)
        except _NO_SOLUTION as error:
            self.refusal = str(error)
            return None
        if not np.isfinite(prediction.values).all():
            self.refusal = "predicted was NaN or infinite."
            return None
        return prediction

    def _in_any_form(
        self, vector: np.ndarray, final: tuple[type[Exception], ...], tracked: bool = True
    ) -> Prediction:
        """Call it with the first form that works, and drop those that failed before it.

        An error of a `final` type is not put down to the form.
        """
        errors: dict[Form, Exception] = {}
        for form in self._forms:
            if form is Form.TRACKED_TENSORS and not tracked:
                continue
            try:
                theta, moments, caught = self._call(vector, form)
            except final:
                raise
            except Exception as error:
                errors[form] = error
                continue
            self._forms = [each for each in self._forms if each not in errors]
            return Prediction(theta, self._observed.aligned(moments), caught)
        raise _most_telling(errors)

    def _call(
        self, vector: np.ndarray, form: Form
    ) -> tuple[Tensor, Any, list[warnings.WarningMessage]]:
        theta = torch.tensor(vector, requires_grad=form is Form.TRACKED_TENSORS)
        arguments: dict[str, Any] = self._parameters.named(theta)
        if form is Form.NUMPY:
            arguments = {name: x.numpy()[()] for name, x in arguments.items()}
        with warnings.catch_warnings(record=True, action="always") as caught:
            moments = self._predicted(**arguments)
        return theta, moments, caught


def _most_telling(errors: dict[Form, Exception]) -> Exception:
    """Return the error that is least likely to come from the form of the parameters."""
    with_numpy = errors[Form.NUMPY]
    wants_tensors = isinstance(with_numpy, TypeError | AttributeError)
    return errors.get(Form.TENSORS, with_numpy) if wants_tensors else with_numpy
