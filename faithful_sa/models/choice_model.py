"""What heterogeneous beliefs and Markov decision problems share:

(E v)(x, a) = r(x, a) + β Σ [v(x′) + d(x′)] P(x, a, x′),    (D w)(x) = max over a of w(x, a).
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.equation import Equation, Matrix, Point, Scaled
from faithful_sa.core.inputs import Array, operand
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.system import System
from faithful_sa.core.transitions import Source
from faithful_sa.markov.kernel import Kernel
from faithful_sa.models.choice_oracles import BiasedOracle, ChoiceOracle


class ChoiceModel(System):
    """`kernel` has a row for each (state, choice), and one more column if the process can end."""

    def __init__(
        self,
        *,
        kernel: Kernel,
        states: int,
        beta: Tensor,
        choice: Choice,
        rows_by_choice: bool,
        reward: Tensor | None = None,
        dividend: Tensor | None = None,
    ) -> None:
        payout = reward if dividend is None else dividend
        assert payout is not None
        start = payout.new_zeros(states, kernel.shape[0] // states)
        super().__init__(start=start, modulus=beta.item())
        self.beta = beta
        self._kernel, self._choice, self._rows_by_choice = kernel, choice, rows_by_choice
        # Choices lie outermost in memory, where a max over them is fastest.
        self._reward = None if reward is None else reward.T.contiguous().T
        self._dividend = dividend
        self._ends = kernel.shape[1] > states
        P = kernel._matrix()
        self._moves = P[:, :states] if P is not None and self._ends else P

    def encode(self, v: Array) -> Tensor:
        """E v, of shape (..., states, choices)."""
        return self._choice.bar(self._finite_encode(operand(v, self.start.shape[:1], "v")))

    def decode(self, w: Array) -> Tensor:
        """D w, of shape (..., states)."""
        return self._choice.value(operand(w, self.start.shape, "w"))

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """T̂, the mean of `batch` draws for each state and choice. It is unbiased."""
        return self._oracle(batch, stratified)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Ŝ, the best of the choices' means of `batch` draws. It is biased upward."""
        return BiasedOracle(self._oracle(batch, stratified))

    def _finite_encode(self, v: Tensor) -> Tensor:
        expected = self._expect(self._continuation(v))
        return expected if self._reward is None else self._reward.to(v) + expected

    def _continuation(self, v: Tensor) -> Tensor:
        v = self.beta.to(v) * (v if self._dividend is None else v + self._dividend.to(v))
        return torch.nn.functional.pad(v, (0, 1)) if self._ends else v

    def _expect(self, g: Tensor) -> Tensor:
        return self._by_state(self._kernel._expect(g))

    def _by_state(self, rows: Tensor) -> Tensor:
        """From one value for each row of the kernel to shape (..., states, choices)."""
        if self._rows_by_choice:
            return rows.unflatten(-1, self.start.shape[::-1]).mT
        return rows.unflatten(-1, self.start.shape)

    def _rows(self) -> Tensor:
        return self._by_state(torch.arange(self._kernel.shape[0]))

    def _equation(self) -> Equation:
        # Sⁿ D = D Tⁿ, so iterating S on D w is iterating T, with fewer numbers to carry.
        def apply(v: Tensor) -> tuple[Tensor, Tensor]:
            w = self.encode(v)
            return self._choice.value(w), w

        return Equation(
            apply=apply,
            horizon=1 / (1 - self.beta.item()),
            shifts=not self._ends,
            convex=True,
            enter=self.decode,
            jacobian=None if self._moves is None else self._jacobian,
        )

    @torch.no_grad()
    def _jacobian(self, point: Point) -> Scaled:
        """β times the transitions under the choices that are best at the point."""
        P, beta = self._moves, self.beta.item()
        assert P is not None
        if self._choice.scale is not None:
            return Scaled(beta, self._mixture(P, self._choice.probabilities(point.w).double()))
        best = self._choice.best(point.w).cpu()
        return Scaled(beta, P, self._rows().gather(1, best[:, None])[:, 0])

    def _mixture(self, P: Matrix, shares: Tensor) -> Matrix:
        rows = self._rows()
        if isinstance(P, Tensor):
            return torch.einsum("ysa,sa->sy", self._by_state(P.T), shares)
        starts = np.arange(0, rows.numel() + 1, rows.shape[1])
        mixing = (shares.cpu().numpy().ravel(), rows.numpy().ravel(), starts)
        mixed = scipy.sparse.csr_array(mixing, shape=(len(rows), P.shape[0])) @ P
        mixed.sort_indices()
        return mixed

    def _oracle(self, batch: int, stratified: bool) -> ChoiceOracle:
        def source(entries: Tensor) -> Source:
            sampler = self._kernel._sampler(self._rows().reshape(-1)[entries])
            return lambda noise: (sampler(noise), None, None)

        return ChoiceOracle(
            start=self.start,
            beta=self.beta.item(),
            batch=batch,
            stratified=stratified,
            nodes=self._kernel.shape[1],
            source=source,
            dividend=self._dividend,
            choice=self._choice,
            reward=self._reward,
            encode=self._finite_encode,
        )
