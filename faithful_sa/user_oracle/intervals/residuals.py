"""What an interval needs to know of the residuals T̂w − w at an estimate.

They come from fresh draws after a run, or from the rows of a data set.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator
from faithful_sa.user_oracle.newton.matrix_free import MatrixFreeJacobian, rows_for_products

GROUPS = 32  # Student's quantile for so many is within 4% of the normal one
ROUNDING = 1000  # units in the last place of w: residuals that are smaller may be only rounding
TINY = 1e-150  # keeps a standard error above 0, and its square too


class Residuals(ABC):
    """The residuals of many draws at one point.

    Attributes:
        w: that point, flat and in float64.
    """

    w: Tensor

    @property
    @abstractmethod
    def oracle(self) -> Oracle:
        """The oracle whose residuals they are."""

    @property
    @abstractmethod
    def like(self) -> Tensor:
        """One iterate, for its shape and precision."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of draws."""

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The mean residual."""

    @property
    @abstractmethod
    def pool(self) -> Minibatch:
        """All the draws, for their mean residual at other points."""

    @abstractmethod
    def deviations(self, groups: int = GROUPS) -> Tensor:
        """Return a row of noise for each group. Their `scatter` is the mean's standard error."""

    @abstractmethod
    def standard_error(self) -> Tensor:
        """Return the standard error of each entry of the mean."""

    @abstractmethod
    def minibatches(self, rows: int) -> Iterator[Minibatch]:
        """Yield at least so many of the draws, or all, in as few blocks as memory allows."""

    @property
    def precision(self) -> float:
        return torch.finfo(self.like.dtype).eps

    @cached_property
    def matrix_free_jacobian(self) -> MatrixFreeJacobian:
        """The Jacobian at w, for a w that is too large to store it."""
        return MatrixFreeJacobian(self.pool.first(rows_for_products(self.pool, self.w)), self.w)

    def means_at(self, points: Tensor) -> Tensor:
        """Return the mean residual of the same draws at each of several flat points."""
        return torch.stack([self.pool.mean(w) for w in points])

    def decoded(self, x: Tensor) -> Tensor:
        """Return the v of w + x, for one flat x or a batch of them."""
        w = (self.w + x).to(self.like).view(x.shape[:-1] + self.like.shape)
        return as_operator(self.oracle).decode(w).double()


def scatter(deviations: Tensor) -> Tensor:
    """Return the standard deviation of rows whose mean is known to be 0."""
    return (deviations.square().sum(0) / (len(deviations) - 1)).sqrt()
