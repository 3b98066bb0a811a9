"""The noise in an estimating equation's mean over a data set, for the sandwich formula.

The estimate's covariance is J⁻¹ΣJ⁻ᵀ, where Σ is the covariance of the mean residual. With the sum
sᶜ of the residuals' deviations from their mean over each of C clusters, n rows and k entries,

    Σ = C/(C − 1) · (n − 1)/(n − k) · Σᶜ sᶜsᶜᵀ / n².

Without clusters each row is its own, and the factor is n/(n − k), which is known as HC1.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.user_oracle.data_set import DataSet
from faithful_sa.user_oracle.intervals.residuals import GROUPS, ROUNDING, Residuals
from faithful_sa.user_oracle.newton.jacobian import can_store_jacobian

_FEWEST_CLUSTERS = 10  # with fewer, intervals cover too rarely unless the clusters are all alike
_FEWEST_IN_EFFECT = 2.1  # that make up an entry's variance: just over a regressor set in two rows
_CANCELLED = 1e-10  # of the rows' variance: clusters' sums that are smaller were fitted to be 0


class DataResiduals(Residuals):
    """The residuals of all rows of `data` at the flat point w. `draws` holds those rows."""

    def __init__(
        self, oracle: Oracle, data: DataSet, draws: Minibatch, w: Tensor, like: Tensor
    ) -> None:
        self._oracle, self._data, self._draws, self._like = oracle, data, draws, like
        self.w = w
        self.clusters = data.rows if data.clusters is None else int(data.clusters.max()) + 1

    @property
    def oracle(self) -> Oracle:
        return self._oracle

    @property
    def like(self) -> Tensor:
        return self._like

    @property
    def rows(self) -> int:
        return self._data.rows

    @cached_property
    def mean(self) -> Tensor:
        return self._draws.mean(self.w)

    @property
    def pool(self) -> Minibatch:
        return self._draws

    @property
    def has_exact_deviations(self) -> bool:
        """Whether `deviations` has exactly the covariance Σ, which needs room for that matrix."""
        return can_store_jacobian(len(self.w), separable=False)

    def minibatches(self, rows: int) -> Iterator[Minibatch]:
        yield self._draws

    def standard_error(self) -> Tensor:
        variance, _ = self._powers
        return variance.sqrt()

    def deviations(self, groups: int = GROUPS) -> Tensor:
        """Return rows that look like normal draws with the covariance Σ.

        There may be more than `groups`, since it takes as many rows as w has entries to match Σ
        exactly. If w is too large for that, each row adds up the clusters with random signs.
        """
        rng, entries = generator(0), len(self.w)
        if not self.has_exact_deviations:
            total = self.w.new_zeros(groups, entries)
            for sums in self._cluster_sums():
                total += torch.from_numpy(rng.choice([-1.0, 1.0], (groups, len(sums)))) @ sums
            return total * math.sqrt((groups - 1) / groups)
        root = self.w.new_zeros(0, entries)  # its product with its transpose is Σ
        for sums in self._cluster_sums():
            root = torch.linalg.qr(torch.cat([root, sums]), mode="r").R
        # Orthonormal columns keep that product. Pairs of opposite rows keep the draws symmetric.
        pairs = max(groups // 2, len(root))
        mixing = torch.linalg.qr(torch.from_numpy(rng.normal(size=(pairs, len(root))))).Q
        half = mixing @ root * math.sqrt(pairs - 0.5)
        return torch.cat([half, -half])

    def is_dominated_by_few(self) -> bool:
        """Return whether some entry's variance comes from just a few rows or clusters."""
        squares, fourth_powers = self._powers
        of_rows = self._draws.mean_square(self.w) / self.rows
        is_noisy = of_rows.sqrt() > ROUNDING * self.precision * self.w.abs()
        # A regressor that is set in one cluster alone fits that cluster's sum, and hides its noise.
        few = (squares**2 < _FEWEST_IN_EFFECT * fourth_powers) | (squares < _CANCELLED * of_rows)
        return self.clusters < _FEWEST_CLUSTERS or bool((is_noisy & few).any())

    @cached_property
    def _powers(self) -> tuple[Tensor, Tensor]:
        """The sums of the squares and of the fourth powers of the scaled sᶜ, for each entry."""
        squares, fourth_powers = torch.zeros_like(self.w), torch.zeros_like(self.w)
        for sums in self._cluster_sums():
            squares += sums.square().sum(0)
            fourth_powers += sums.square().square().sum(0)
        return squares, fourth_powers

    def _cluster_sums(self) -> Iterator[Tensor]:
        """Yield the sᶜ, some at a time, scaled so that the sum of their products is Σ."""
        rows, clusters, labels = self.rows, self.clusters, self._data.clusters
        factor = clusters / (clusters - 1) * (rows - 1) / max(rows - len(self.w), 1)
        parts = (
            (part - self.mean) * math.sqrt(factor) / rows for part in self._draws.parts(self.w)
        )
        if labels is None:
            yield from parts
            return
        require_memory(clusters * len(self.w), f"A sum for each of {clusters:,} clusters")
        sums = self.w.new_zeros(clusters, len(self.w))
        for call, part in zip(self._draws.calls, parts, strict=True):
            sums.index_add_(0, labels[call.sample], part)
        yield sums
