"""Pools sampled transitions into each replica's empirical model.

Memory is bounded by the transitions that can happen, however many are drawn.
"""

from collections.abc import Callable
from typing import TypeAlias

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.transitions import TransitionOracle, Transitions
from faithful_sa.solvers.base import State

_DENSE = 2**23  # up to this many (replica, entry, node) triples, all are counted in one table

# The mean of the tallied samples at w, with the choices made as the given oracle makes them.
Empirical: TypeAlias = Callable[[TransitionOracle, Tensor], Tensor]


def empty(oracle: TransitionOracle, w: Tensor) -> State:
    size = w.numel()
    cells = size * oracle._nodes
    return {
        "table": torch.zeros(cells if cells <= _DENSE else 0, dtype=torch.float64),
        "keys": [],  # otherwise, the triples that were seen, and their masses
        "masses": [],
        "weighted": torch.tensor(False),
        "rewards": torch.zeros(size, dtype=torch.float64),
        "lowest": torch.full((size,), torch.inf, dtype=torch.float64),
        "highest": torch.full((size,), -torch.inf, dtype=torch.float64),
    }


def add(oracle: TransitionOracle, state: State, sample: Transitions) -> None:
    keys = (sample.node.cpu().view(oracle.batch, -1) + oracle._key_offsets(sample.replicas)).view(
        -1
    )
    weights = sample.weight
    masses = (
        torch.ones(len(keys), dtype=torch.float64) if weights is None else weights.cpu().double()
    )
    if weights is not None:
        state["weighted"].fill_(True)
    if len(state["table"]):
        state["table"].scatter_add_(0, keys, masses)
    else:
        state["keys"].append(keys)
        state["masses"].append(masses.clone())
        # Merging whenever the pile has doubled keeps the work for each draw constant.
        waiting = (len(state["keys"]) - 1) * len(keys)
        if waiting >= max(len(state["keys"][0]), 2**18):
            state["keys"], state["masses"] = ([part] for part in _merged(state))
    if sample.reward is not None:
        rewards = sample.reward.cpu().view(oracle.batch, -1)
        state["rewards"] += rewards.sum(0)
        torch.minimum(state["lowest"], rewards.amin(0), out=state["lowest"])
        torch.maximum(state["highest"], rewards.amax(0), out=state["highest"])


def _merged(state: State) -> tuple[Tensor, Tensor]:
    count = sum(map(len, state["keys"]))
    require_memory(8 * count, f"Pooling {count:,} transitions", "Lower steps or replicas")
    keys, place = torch.cat(state["keys"]).unique(return_inverse=True)
    return keys, torch.bincount(place, torch.cat(state["masses"]), len(keys))


def reward_range(oracle: TransitionOracle, state: State) -> Tensor:
    """For each entry, how far apart its sampled rewards were, over all replicas."""
    lowest, highest = (
        oracle._unflatten(state[end], len(state["w"])) for end in ("lowest", "highest")
    )
    return (highest.amax(0) - lowest.amin(0)).clamp(min=0).to(state["w"])


def empirical(oracle: TransitionOracle, state: State, steps: int) -> Empirical:
    replicas, nodes, draws = len(state["w"]), oracle._nodes, steps * oracle.batch
    if len(state["table"]):
        keys = state["table"].nonzero()[:, 0]
        masses = state["table"][keys]
    else:
        keys, masses = _merged(state)
    size = len(state["rewards"])
    row = keys // nodes
    node = keys - oracle._key_offsets(replicas)[row]
    if replicas * nodes <= len(node):
        seen, column = torch.arange(replicas * nodes), node
    else:
        seen, column = node.unique(return_inverse=True)
    starts = torch.searchsorted(row, torch.arange(size + 1))
    matrix = scipy.sparse.csr_array(
        ((masses / draws).numpy(), column.numpy(), starts.numpy()), shape=(size, len(seen))
    )
    rewards = state["rewards"] / draws

    def apply(chooser: TransitionOracle, w: Tensor) -> Tensor:
        values = chooser._lookup(chooser._prepare(w), seen.to(w.device)).cpu().numpy()
        mean = (torch.from_numpy(matrix @ values) + rewards).to(w)
        return oracle._add_reward(oracle._unflatten(mean, replicas))

    return apply
