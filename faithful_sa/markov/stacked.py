"""Several kernels on the same states as one: the rows of the first, then those of the second."""

from collections.abc import Sequence

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.markov.kernel import Kernel, Stored
from faithful_sa.markov.sampling import Sampler
from faithful_sa.markov.stored import DenseKernel, SparseKernel, dense


def stack(kernels: Sequence[Kernel]) -> Kernel:
    """Return the kernels as one. If they share a storage, a single product then serves them all."""
    if all(isinstance(kernel, DenseKernel) for kernel in kernels):
        # Stored by columns, the product with one function is a third faster.
        columns = [kernel.stored.values.T for kernel in kernels if kernel.stored]
        return DenseKernel(dense(torch.cat(columns, 1).T))
    if all(isinstance(kernel, SparseKernel) for kernel in kernels):
        patterns, values = zip(*(kernel.stored for kernel in kernels if kernel.stored), strict=True)
        return SparseKernel(Stored(scipy.sparse.vstack(patterns, format="csr"), torch.cat(values)))
    return Stacked(kernels)


class Stacked(Kernel):
    """Kernels of different storage, which are applied one after another."""

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self.kernels = kernels
        self.shape = (sum(kernel.shape[0] for kernel in kernels), kernels[0].shape[1])

    def _expect(self, f: Tensor) -> Tensor:
        return torch.cat([kernel.expect(f) for kernel in self.kernels], -1)

    def highest(self, f: Tensor) -> Tensor:
        return torch.cat([kernel.highest(f) for kernel in self.kernels], -1)

    def sampler(self, rows: Tensor) -> Sampler:
        return joint_sampler(self.kernels, rows)


def joint_sampler(kernels: Sequence[Kernel], rows: Tensor) -> Sampler:
    """Return a sampler for `rows`, which number the rows of all kernels in turn."""
    flat, order = rows.reshape(-1).sort(stable=True)
    samplers, first = [], 0
    for kernel in kernels:
        own = flat[(first <= flat) & (flat < first + kernel.shape[0])]
        samplers.append(kernel.sampler(own - first))
        first += kernel.shape[0]
    back = None if order.diff().eq(1).all() else order.argsort()
    shape = rows.shape

    def draw(noise: Noise) -> Tensor:
        states = torch.cat([sampler(noise) for sampler in samplers], 1)
        return (states if back is None else states[:, back]).view(-1, *shape)

    return draw
