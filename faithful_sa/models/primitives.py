"""What heterogeneous beliefs and Markov decision problems are made of:

(E v)(x, a) = r(x, a) + β Σ [v(x′) + d(x′)] P(x, a, x′),    (D w)(x) = max over a of w(x, a).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.choice import Choice
from faithful_sa.core.chosen_rows import ChosenRows
from faithful_sa.core.equation import Matrix, Point, Scaled
from faithful_sa.markov.episodes import Episodes
from faithful_sa.markov.kernel import Kernel, matrix_of
from faithful_sa.markov.repeated import Repeated


@dataclass(frozen=True, kw_only=True, eq=False)
class Primitives:
    """A model's numbers.

    `kernel` has a row for each (state, choice), and one more column if the process can end.
    """

    kernel: Kernel
    states: int
    beta: Tensor
    choice: Choice
    rows_by_choice: bool  # whether the kernel has all of one choice's rows, and then the next's
    reward: Tensor | None = None
    dividend: Tensor | None = None
    repeated: Repeated | None = None  # a faster form of the kernel

    @property
    def shape(self) -> tuple[int, int]:
        return self.states, self.kernel.shape[0] // self.states

    @property
    def ends(self) -> bool:
        return self.kernel.shape[1] > self.states

    def action_values(self, v: Tensor) -> Tensor:
        """Return E v, with finite numbers at infeasible choices."""
        expected = self.expect(self.continuation(v))
        return expected if self.reward is None else self.reward.to(v) + expected

    def encode(self, v: Tensor) -> Tensor:
        """Return E v, with −∞ at infeasible choices."""
        g = self.continuation(v)
        if self.reward is None:
            return self.expect(g)
        if self.repeated is not None and g.ndim == 1 and g.is_cpu and not g.requires_grad:
            expected = self.repeated.expect(g)
        else:
            expected = self.expect(g)
        if self.reward.requires_grad or expected.requires_grad:
            return self.choice.bar(self.reward.to(v) + expected)
        barred = self._barred.to(v)
        return expected.add_(barred) if barred.is_contiguous() else barred + expected

    @cached_property
    def _barred(self) -> Tensor:
        assert self.reward is not None
        return self.choice.bar(self.reward)

    def continuation(self, v: Tensor) -> Tensor:
        """Return β(v + d), with a further 0 for the end if the process has one."""
        v = self.beta.to(v) * (v if self.dividend is None else v + self.dividend.to(v))
        return torch.nn.functional.pad(v, (0, 1)) if self.ends else v

    def expect(self, g: Tensor) -> Tensor:
        """Return the mean of g at the next node, with shape (..., states, choices)."""
        return self.by_state(self.kernel.expect(g))

    def by_state(self, rows: Tensor) -> Tensor:
        """Return one value for each row of the kernel in the shape (..., states, choices)."""
        if self.rows_by_choice:
            return rows.unflatten(-1, self.shape[::-1]).mT
        return rows.unflatten(-1, self.shape)

    @cached_property
    def rows(self) -> Tensor:
        """The kernel's row for each state and choice."""
        return self.by_state(torch.arange(self.kernel.shape[0]))

    @cached_property
    def moves(self) -> Matrix | None:
        """The stored matrix, without the column of the end."""
        P = self.kernel.stored and self.kernel.stored.matrix
        return P[:, : self.states] if P is not None and self.ends else P

    def sparse_moves(self) -> scipy.sparse.csr_array:
        P = matrix_of(self.kernel)[:, : self.states]
        return scipy.sparse.csr_array(P.cpu().numpy() if isinstance(P, Tensor) else P)

    @torch.no_grad()
    def episodes(self, states: Axis) -> Episodes:
        """Return the episodes at β = 1, for a kernel with row s·A + a; refuse infinite values."""
        assert self.reward is not None
        reward = self.reward.detach().cpu().contiguous()
        at_end = torch.nn.functional.pad(
            reward.new_zeros(self.states), (0, int(self.ends)), value=1
        )
        ending = (self.expect(at_end) > 0).numpy()
        moves, paid = self.sparse_moves(), (reward != 0).numpy()
        return Episodes(moves, ending, reward, paid, self.choice, partial(_named, states))

    def policy(self) -> ChosenRows:
        assert not isinstance(self.moves, Tensor | None)
        return ChosenRows(self.moves, self.rows.numpy(), self.beta.item())

    @torch.no_grad()
    def jacobian(self, point: Point) -> Scaled:
        """Return β times the transitions under the choices that are best at the point."""
        P, beta = self.moves, self.beta.item()
        assert P is not None
        if self.choice.scale is not None:
            return Scaled(beta, self._mixture(P, self.choice.probabilities(point.w).double()))
        best = self.choice.best(point.w).cpu()
        return Scaled(beta, P, self.rows.gather(1, best[:, None])[:, 0])

    def _mixture(self, P: Matrix, shares: Tensor) -> Matrix:
        """Return the transitions between states, if choices have these probabilities."""
        if isinstance(P, Tensor):
            return torch.einsum("ysa,sa->sy", self.by_state(P.T), shares)
        starts = np.arange(0, self.rows.numel() + 1, self.shape[1])
        mixing = (shares.cpu().numpy().ravel(), self.rows.numpy().ravel(), starts)
        mixed = scipy.sparse.csr_array(mixing, shape=(self.states, P.shape[0])) @ P
        mixed.sort_indices()
        return mixed


def _named(states: Axis, state: int) -> str:
    return f"state {states[int(state)]!r}"
