"""The observed moments, their covariance and their weights, all in the order of their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.core.labels import Label, as_text, positions, shown

_SINGULAR = 1e-12  # an eigenvalue of the correlations that is no more than their rounding
_ASYMMETRY = 1e-6  # in a correlation, which allows for a matrix that was printed and read back
_INVOLVED = 0.1  # of the largest share in a singular direction, for a moment to be named
_WHY_SINGULAR = (
    "That happens where shares sum to 1, where a moment is repeated, or where there are fewer "
    "observations or bootstrap draws than moments. Leave out a moment that the others imply."
)


class Observed:
    """The data's side of the problem.

    Attributes:
        labels, values, standard_errors: of the moments. An array's labels are 0, 1, 2 and so on.
        root: the lower triangular L of the covariance V = LLᵀ.
        weigh: a matrix A with AᵀA = W / `weight_scale`, where W is the matrix of weights.
        weight_scale: makes weighted errors have a mean variance of 1, as under optimal weights.
        weights_name: "optimal", "diagonal" or "given".
    """

    def __init__(self, observed: Any, covariance: Any, weights: Any) -> None:
        labels, values = flattened(observed, "observed")
        self.values = values.detach().numpy()
        self.labels = list(range(len(values))) if labels is None else labels
        self._axis_name = getattr(getattr(observed, "index", None), "name", None) or "moment"
        positions(self.labels, self.labels, "observed", "itself")  # refuses a repeated label
        if (missing := ~np.isfinite(self.values)).any():
            raise ValueError(f"observed is NaN or infinite at {self.named(missing)}.")

        V = self._matrix(covariance, "covariance", _WHY_SINGULAR)
        self.standard_errors, self.root = np.sqrt(V.diagonal()), np.linalg.cholesky(V)
        self.weights_name = weights if isinstance(weights, str) else "given"
        weigh = self._root_of_weights(weights)
        self.weight_scale = float(((weigh @ self.root) ** 2).sum() / len(V))
        self.weigh = weigh / np.sqrt(self.weight_scale)

    def whitened(self, changes: np.ndarray) -> np.ndarray:
        """Return L⁻¹ times changes in the moments. Its length is in standard errors."""
        return scipy.linalg.solve_triangular(self.root, changes, lower=True, check_finite=False)

    def aligned(self, predicted: Any) -> Tensor:
        """Return the model's moments as a vector in the order of ours, with their gradient."""
        labels, values = flattened(predicted, "the result of predicted")
        if labels is not None:
            return values[positions(labels, self.labels, "the result of predicted", "observed")]
        if len(values) != len(self.labels):
            raise ValueError(
                f"predicted gave {len(values)} moments, but observed has {len(self.labels)}."
            )
        return values

    def index(self) -> Any:
        """Return the labels as a pandas Index."""
        import pandas

        return pandas.Index(self.labels, name=self._axis_name, tupleize_cols=False)

    def named(self, which: np.ndarray) -> str:
        return shown([self.labels[i] for i in np.flatnonzero(which)])

    def _root_of_weights(self, weights: Any) -> np.ndarray:
        if not isinstance(weights, str) and weights is not None:
            remedy = "To give a moment no weight, leave it out."
            return np.linalg.cholesky(self._matrix(weights, "weights", remedy)).T
        if weights == "optimal":
            return self.whitened(np.eye(len(self.labels)))
        if weights == "diagonal":
            return np.diag(1 / self.standard_errors)
        raise ValueError(f'weights must be "optimal", "diagonal" or a matrix, not {weights!r}.')

    def _matrix(self, given: Any, name: str, why_singular: str) -> np.ndarray:
        """Return a positive definite matrix with a row and a column for each moment, in order."""
        import pandas

        count = len(self.labels)
        if isinstance(given, pandas.DataFrame):
            rows = positions(given.index.tolist(), self.labels, f"the rows of {name}", "observed")
            columns = positions(
                given.columns.tolist(), self.labels, f"the columns of {name}", "observed"
            )
            given = given.iloc[rows, columns]
        matrix = np.atleast_2d(unchecked_tensor(given, name).detach().numpy())
        if matrix.shape != (count, count):
            raise ValueError(
                f"{name} must have a row and a column for each of the {count} moments, but its "
                f"shape is {tuple(np.shape(given))}. For independent moments, the covariance is "
                "np.diag(standard_errors**2)."
            )
        if (missing := ~np.isfinite(matrix).all(1)).any():
            raise ValueError(f"{name} is NaN or infinite in the rows {self.named(missing)}.")
        self._require_positive_definite(matrix, name, why_singular)
        return (matrix + matrix.T) / 2

    def _require_positive_definite(self, matrix: np.ndarray, name: str, why_singular: str) -> None:
        if (empty := matrix.diagonal() <= 0).any():
            raise ValueError(
                f"{name} is singular or negative, since its diagonal is not positive at "
                f"{self.named(empty)}. Leave out those moments."
            )
        # Correlations are judged, so that the moments' units do not matter.
        scale = np.sqrt(matrix.diagonal())
        correlations = matrix / np.outer(scale, scale)
        if (uneven := (abs(correlations - correlations.T) > _ASYMMETRY).any(1)).any():
            raise ValueError(f"{name} is not symmetric in the rows {self.named(uneven)}.")
        eigenvalues, directions = np.linalg.eigh((correlations + correlations.T) / 2)
        if eigenvalues[0] > _SINGULAR * eigenvalues[-1]:
            return
        shares = abs(directions[:, 0])
        involved = self.named(shares > _INVOLVED * shares.max())
        if eigenvalues[0] < -_ASYMMETRY:
            raise ValueError(
                f"{name} is not positive definite: it is negative along a combination of "
                f"{involved}. Check its entries and their rounding."
            )
        raise ValueError(f"{name} is singular along a combination of {involved}. {why_singular}")


def flattened(moments: Any, name: str) -> tuple[list[Label] | None, Tensor]:
    """Return the labels, or None for a plain vector, and the values with their gradient.

    An array within a dict gives labels such as "wealth[3]".
    """
    import pandas

    if isinstance(moments, pandas.DataFrame):
        raise ValueError(f"{name} must be an array, a dict or a Series. Use the frame's stack().")
    if isinstance(moments, pandas.Series):
        labels, values = moments.index.tolist(), unchecked_tensor(moments.tolist(), name)
        if values.ndim > 1:
            raise ValueError(f"{name} is a Series of arrays. Make it a dict.")
    elif isinstance(moments, Mapping):
        parts = [_entry(key, value, name) for key, value in moments.items()]
        labels = [label for part_labels, _ in parts for label in part_labels]
        values = torch.cat([part for _, part in parts]) if parts else torch.zeros(0)
    else:
        values = unchecked_tensor(moments, name)
        labels = list(np.ndindex(*values.shape)) if values.squeeze().ndim > 1 else None
    if not values.numel():
        raise ValueError(f"{name} is empty.")
    return labels, values.reshape(-1)


def _entry(key: Label, value: Any, name: str) -> tuple[list[Label], Tensor]:
    """Return the labels and the values of one entry of a dict."""
    inner, values = flattened(value, f"{name}[{key!r}]")
    if inner is None and len(values) == 1:
        return [key], values
    return [f"{key}[{as_text(label)}]" for label in inner or range(len(values))], values
