"""Independent components: P = P₁ ⊗ … ⊗ P_k, applied and sampled factor by factor."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.axes import product
from faithful_sa.core.equation import Matrix
from faithful_sa.core.inputs import Array
from faithful_sa.core.noise import Noise
from faithful_sa.markov.convert import as_kernel
from faithful_sa.markov.kernel import Kernel, axes_of
from faithful_sa.markov.sampling import Sampler
from faithful_sa.markov.validation import one_warning


class KroneckerKernel(Kernel):
    """The `Kernel` of several independent components. Their Kronecker product is never formed.

    Args:
        factors: a matrix or a kernel for each component. The last component varies fastest.

    >>> flip, stay = [[0, 1], [1, 0]], [[1, 0], [0, 1]]
    >>> KroneckerKernel([flip, stay]).expect([0.0, 1.0, 2.0, 3.0]).tolist()
    [2.0, 3.0, 0.0, 1.0]
    """

    @outside_inference_mode
    def __init__(self, factors: Sequence[Array]) -> None:
        if len(factors) == 0:
            raise ValueError("factors is empty. Give one matrix or kernel for each component.")
        with one_warning():
            self.factors = tuple(as_kernel(P, f"factors[{i}]") for i, P in enumerate(factors))
        rows, states = zip(*(factor.shape for factor in self.factors), strict=True)
        self.shape = (math.prod(rows), math.prod(states))
        sources, targets = zip(*map(axes_of, self.factors), strict=True)
        self.axes = (product(sources, "the factors"), product(targets, "the factors"))

    def _expect(self, f: Tensor) -> Tensor:
        return self._factor_by_factor([factor.expect for factor in self.factors], f)

    def highest(self, f: Tensor) -> Tensor:
        return self._factor_by_factor([factor.highest for factor in self.factors], f)

    def _factor_by_factor(self, maps: list[Callable[[Tensor], Tensor]], f: Tensor) -> Tensor:
        """Return f with each factor's map applied along that factor's axis."""
        batch = f.shape[:-1]
        # Each factor takes the front axis and leaves its result at the back.
        f = f.reshape(-1, self.shape[1]).T
        for factor, apply in zip(self.factors, maps, strict=True):
            f = apply(f.reshape(factor.shape[1], -1).T)
        return f.reshape(*batch, self.shape[0])

    def sampler(self, rows: Tensor) -> Sampler:
        samplers, stride = [], self.shape[0]
        for factor in self.factors:
            stride //= factor.shape[0]
            samplers.append(factor.sampler((rows // stride % factor.shape[0]).int()))
        dtype = torch.int32 if self.shape[1] <= torch.iinfo(torch.int32).max else torch.int64

        def draw(noise: Noise) -> Tensor:
            state = samplers[0](noise).to(dtype)
            for factor, sampler in zip(self.factors[1:], samplers[1:], strict=True):
                state.mul_(factor.shape[1]).add_(sampler(noise))
            return state

        return draw

    def _factor_matrices(self) -> list[Matrix]:
        return [P for factor in self.factors for P in factor._factor_matrices()]  # noqa: SLF001
