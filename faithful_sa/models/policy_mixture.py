"""A decision problem with its choice made: one action in each state, which is to follow a policy.

    v(s) = Σ π(a | s) [R(s, a) + β Σ v(s′) P(s, a, s′)]

With taste shocks of scale σ, they are what makes the choice random. A state then also earns their
mean given that choice, −σ Σ π log π (Hotz and Miller, 1993). So the best policy's value is v.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.given_policy import read_policy
from faithful_sa.core.labels import Label, shown
from faithful_sa.core.lookup import pair_off
from faithful_sa.core.outline import Outline
from faithful_sa.markov.kernel import Kernel, matrix_of
from faithful_sa.markov.stored import DenseKernel, SparseKernel, as_sparse
from faithful_sa.models.rewards import ByOutcome

_TINY = 1e-300  # so that 0 · log 0 is 0


@dataclass(frozen=True, eq=False)
class Mixture:
    """A policy in a model's own numbering: an entry for each action that a state may take.

    The entries are sorted by state, and every state has one. `actions` is the model's axis.
    """

    state: np.ndarray
    action: np.ndarray
    chance: Tensor
    actions: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.state[-1]) + 1, self.actions.size or 0

    @property
    def pairs(self) -> np.ndarray:
        """The row s·A + a of each entry."""
        return self.state * self.shape[1] + self.action

    def table(self) -> Tensor:
        """Return the probabilities, with shape (S, A)."""
        index = tuple(map(torch.from_numpy, (self.state, self.action)))
        return self.chance.new_zeros(self.shape).index_put(index, self.chance)

    def mean(self, values: Tensor) -> Tensor:
        """Return each state's mean of `values`, whose first axis runs over the entries."""
        terms = self.chance.to(values).view(-1, *[1] * (values.ndim - 1)) * values
        total = terms.new_zeros(self.shape[0], *values.shape[1:])
        return total.index_add(0, torch.from_numpy(self.state).to(values.device), terms)

    def from_shocks(self, scale: Tensor | None) -> Tensor:
        """Return what each state earns from taste shocks of this scale."""
        entropy = self.mean(-self.chance.clamp(min=_TINY).log())
        return torch.zeros(len(entropy), dtype=torch.float64) if scale is None else scale * entropy

    def kernel(self, whole: Kernel) -> Kernel:
        """Return the kernel under this policy, from the `whole` one. Both keep their gradients."""
        if not isinstance(whole, SparseKernel):
            P = whole.to_dense() if whole.stored is None else whole.stored.values
            return DenseKernel(self.mean(P[self.pairs]))
        P, values = as_sparse(whole, "transitions")
        # SciPy picks the entries' numbers, and the values follow with their gradient.
        numbers = scipy.sparse.csr_array((np.arange(P.nnz), P.indices, P.indptr), shape=P.shape)
        picked = numbers[self.pairs].tocoo()
        index = torch.from_numpy(np.stack([self.state[picked.row], picked.col]))
        entries = self.chance[picked.row] * values[picked.data]
        shape = (self.shape[0], P.shape[1])
        return SparseKernel(torch.sparse_coo_tensor(index, entries, shape, check_invariants=False))

    def by_outcome(self, rewards: ByOutcome, whole: Kernel, mean: Tensor) -> ByOutcome:
        """Return the mean reward of each move under this policy. `mean` is that of each state."""
        P = matrix_of(whole)[self.pairs]
        P = scipy.sparse.csr_array(P.cpu().numpy() if isinstance(P, Tensor) else P)
        entries = (self.chance.detach().numpy(), (self.state, np.arange(len(self.state))))
        mixing = scipy.sparse.csr_array(entries)
        chances = mixing @ P
        chances.eliminate_zeros()
        each = scipy.sparse.csr_array(rewards.each)[self.pairs][:, : P.shape[1]]
        return ByOutcome(mean, (mixing @ P.multiply(each)).multiply(chances.power(-1)))

    def outline(self, own: Outline) -> Outline:
        """Return the outline of a model that follows this policy. A random one is not tabled."""
        is_deterministic = int((self.chance > 0).sum()) == self.shape[0]
        return replace(
            own,
            facts=(
                f"following a {'given' if is_deterministic else 'random'} policy",
                *own.facts[1:],
            ),
            decide=own.decide if is_deterministic else lambda w: {},
            options={"policy": self.actions.labels if self.actions.named else None},
        )


def mixture(policy: Any, axes: Sequence[Axis], feasible: Tensor, indifferent: Tensor) -> Mixture:
    """Return the user's `policy` in the numbering of the model's `axes` of states and actions.

    `indifferent` marks the states in which the choice makes no difference, so that none is needed.
    """
    given, (states, actions) = read_policy(policy), axes
    actions = replace(actions, size=feasible.shape[1])
    own_order = isinstance(policy, Tensor)  # as the model's `policy` gives it
    is_array = isinstance(given.states, range)
    for labels, size, name in zip(
        (given.states, given.actions), feasible.shape, ("states", "actions"), strict=True
    ):
        if isinstance(labels, range) and len(labels) != size:
            raise ValueError(f"policy has {len(labels):,} {name}, but the model has {size:,}.")
    state = _places(given.states, states, len(feasible), "states", is_array, own_order)[given.state]
    is_array = is_array or isinstance(given.actions, range)
    action = _places(given.actions, actions, feasible.shape[1], "actions", is_array, own_order)
    action, allowed = action[given.action], feasible.cpu().numpy()

    kept = allowed[state, action]
    if len(barred := np.flatnonzero(~kept & (given.chance > 0).numpy())):
        s, a = state[barred[0]], action[barred[0]]
        raise ValueError(
            f"policy takes {actions[int(a)]!r} in the state {states[int(s)]!r}, where it is "
            "infeasible."
        )
    without_action = np.flatnonzero(np.bincount(state, minlength=len(allowed)) == 0)
    if lacking := [
        states[s] for s in without_action[~indifferent.cpu().numpy()[without_action]].tolist()
    ]:
        raise ValueError(f"policy has no action for the states {shown(lacking)}.")
    state = np.append(state[kept], without_action)
    action = np.append(action[kept], allowed[without_action].argmax(1))
    chance = torch.cat([given.chance[kept], given.chance.new_ones(len(without_action))])
    order = np.argsort(state, kind="stable")
    return Mixture(state[order], action[order], chance[order], actions)


def _places(
    given: Sequence[Label], axis: Axis, size: int, name: str, is_array: bool, own_order: bool
) -> np.ndarray:
    """Return the position on `axis` of each of a policy's `given` labels.

    They are matched by label. Failing that, a number is a position if the policy is an array, or if
    the model's labels are not numbers. With `own_order`, it is always a position.
    """
    counts = isinstance(given, range)
    position = np.arange(size) if counts else pair_off(given, range(size), "policy")
    labels = range(size) if axis.labels is None or own_order else axis.labels
    by_label = position if isinstance(labels, range) else pair_off(given, labels, "policy")
    if (by_label >= 0).all():
        if is_array and (position >= 0).all() and (position != by_label).any():
            warn(
                f"The numbers of policy's {name} were taken as the labels {shown(labels)}, and "
                "not as positions among them. To settle it, give a dict or a labelled DataFrame.",
                InputWarning,
            )
        return by_label
    numbered = axis.named and any(isinstance(label, numbers.Real) for label in labels)
    if (position >= 0).all() and (is_array or not numbered):
        return position
    raise ValueError(
        f"policy has {given[int(by_label.argmin())]!r} among its {name}, but those of the model "
        f"are {shown(labels)}."
    )
