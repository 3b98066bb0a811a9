"""Several kernels on the same states as one: the rows of the first, then those of the second."""

from collections.abc import Sequence

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.markov.kernel import Kernel
from faithful_sa.markov.sampling import Sampler
from faithful_sa.markov.stored import DenseKernel, SparseKernel


def stack(kernels: Sequence[Kernel]) -> Kernel:
    """Kernels of one storage are merged, so that a single product serves them all."""
    dense = [kernel._P for kernel in kernels if isinstance(kernel, DenseKernel)]
    if len(dense) == len(kernels):
        # Stored by columns, the product with one function is a third faster.
        return DenseKernel._of(torch.cat([P.T for P in dense], 1).T)
    sparse = [kernel for kernel in kernels if isinstance(kernel, SparseKernel)]
    if len(sparse) == len(kernels):
        pattern = scipy.sparse.vstack([kernel._P for kernel in sparse], format="csr")
        return SparseKernel._of(pattern, torch.cat([kernel._values for kernel in sparse]))
    return _Stacked(kernels)


class _Stacked(Kernel):
    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self._kernels = kernels
        self.shape = (sum(kernel.shape[0] for kernel in kernels), kernels[0].shape[1])

    def _expect(self, f: Tensor) -> Tensor:
        return torch.cat([kernel._expect(f) for kernel in self._kernels], -1)

    def _sampler(self, rows: Tensor) -> Sampler:
        return joint_sampler(self._kernels, rows)


def joint_sampler(kernels: Sequence[Kernel], rows: Tensor) -> Sampler:
    """A sampler for `rows`, which number the rows of all kernels in turn."""
    flat, order = rows.reshape(-1).sort(stable=True)
    samplers, first = [], 0
    for kernel in kernels:
        own = flat[(first <= flat) & (flat < first + kernel.shape[0])]
        samplers.append(kernel._sampler(own - first))
        first += kernel.shape[0]
    back = None if order.diff().eq(1).all() else order.argsort()
    shape = rows.shape

    def draw(noise: Noise) -> Tensor:
        states = torch.cat([sampler(noise) for sampler in samplers], 1)
        return (states if back is None else states[:, back]).view(-1, *shape)

    return draw
