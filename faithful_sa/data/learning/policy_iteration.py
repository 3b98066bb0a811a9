"""Policy iteration over a list of pairs, for many copies of a problem at once.

`MDP` stores a full table of states by actions, and checks it. The interval solves hundreds of
problems with few pairs, so they lie side by side here as the blocks of one sparse matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.krylov import refined

_DENSE_UP_TO = 64  # states in a copy, up to which LAPACK beats a Krylov method
_KRYLOV_STEPS = 100  # a chain that needs more mixes slowly, and then tends to factorise cheaply
_MOST_ITERATIONS = 10_000  # a guard, since policy iteration rarely takes more than a few dozen
_ROUNDING = 1e-13  # the relative error of a solved value
_LEAST_GAIN = 4  # times the evaluation's residual: a smaller gain may be its error
_OCCUPANCY_RTOL = 1e-6  # visits only weigh errors, and need few digits


@dataclass
class PairProblem:
    """v(s) = max of reward + moves·v over the pairs of s. A policy is a pair for each state.

    Attributes:
        state: of each pair, sorted. Every state has a pair.
        moves: discounted probabilities, of shape (pairs, states).
        copies: how many equal blocks the states fall into, with no move between blocks.
        factorise: set once a Krylov method has been too slow.
    """

    state: np.ndarray
    reward: np.ndarray
    moves: scipy.sparse.csr_array
    copies: int = 1
    factorise: bool = False

    def action_values(self, v: np.ndarray) -> np.ndarray:
        return self.reward + self.moves @ v

    def solve(
        self,
        policy: np.ndarray,
        v: np.ndarray,
        *,
        rtol: float,
        check: Callable[[np.ndarray], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best policy and its values, from a guess of both. `check` sees each policy.

        `rtol` is relative to the guess's error. An action gives way only to a better one, so at
        β = 1 a policy that ends is never traded for a cycle that pays the same.
        """
        atol = rtol * np.abs(self.action_values(v)[policy] - v).mean()
        for _ in range(_MOST_ITERATIONS):
            v = self.evaluate(policy, v, atol)
            q = self.action_values(v)
            best = greedy(self.state, q)
            noise = _LEAST_GAIN * np.abs(q[policy] - v).max() + _ROUNDING * (
                np.abs(v) + np.abs(v).mean()
            )
            better = q[best] > q[policy] + noise
            if not better.any():
                return policy, v
            policy = np.where(better, best, policy)
            if check is not None:
                check(policy)
        raise ConvergenceError("Policy iteration did not converge on the log. Lower beta.")

    def evaluate(self, policy: np.ndarray, v: np.ndarray, atol: float) -> np.ndarray:
        """Return the policy's values from the guess v, to a residual of about `atol` each."""
        moves = self.moves[policy]
        return v + self._resolvent(moves, self.reward[policy] + moves @ v - v, atol)

    def total(self, policy: np.ndarray, paid: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """Return the policy's values, if each state paid this in place of its reward."""
        return self._resolvent(self.moves[policy], paid, rtol * np.abs(paid).mean())

    def occupancy(self, policy: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the discounted visits to each state, from a start with these weights."""
        backward = self.moves[policy].T.tocsr()
        return self._resolvent(backward, start, _OCCUPANCY_RTOL * start.mean()).clip(min=0)

    def _resolvent(self, moves: scipy.sparse.csr_array, b: np.ndarray, atol: float) -> np.ndarray:
        """Return (I − moves)⁻¹ b."""
        size, scale = len(b) // self.copies, np.abs(b).max()
        if scale == 0:
            return b
        if size <= _DENSE_UP_TO:
            stacked = (moves.data, moves.indices % size, moves.indptr)
            blocks = scipy.sparse.csr_array(stacked, shape=(len(b), size)).toarray()
            system = np.eye(size) - blocks.reshape(-1, size, size)
            return np.linalg.solve(system, b.reshape(-1, size, 1)).ravel()
        if not self.factorise:
            r = torch.from_numpy(b / scale)
            rtol = max(atol / scale, _ROUNDING) * len(b) ** 0.5 / r.norm().item()
            x = refined(lambda d: torch.from_numpy(moves @ d.numpy()), r, rtol, 2, _KRYLOV_STEPS)
            if x.converged:
                return x.d.numpy() * scale
            self.factorise = True
        matrix = (scipy.sparse.eye_array(len(b)) - moves).tocsc()
        return scipy.sparse.linalg.splu(matrix, diag_pivot_thresh=0).solve(b)


def greedy(state: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return, for each state that has a pair, the first of its pairs with the largest q."""
    firsts = np.flatnonzero(np.diff(state, prepend=-1))
    largest = np.maximum.reduceat(q, firsts).repeat(np.diff(firsts, append=len(q)))
    return np.minimum.reduceat(np.where(q == largest, np.arange(len(q)), len(q)), firsts)
