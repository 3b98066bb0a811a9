"""Pools sampled transitions into each replica's empirical model.

Memory is bounded by the transitions that can happen, however many are drawn. A tally is a dict of
tensors, so that it is a solver's state as it stands.
"""

from typing import Any, TypeAlias

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.sampling.order import DrawnTransitions, Order
from faithful_sa.sampling.problem import NodeDecoder, Problem

Tally: TypeAlias = dict[str, Any]

_DENSE = 2**23  # up to this many (replica, entry, node) triples, all are counted in one table
_FEWEST_MERGED = 2**18  # draws that pile up before a merge, so that its overhead does not count
_MERGING_COPIES = 8  # numbers for each draw, which sorting and merging hold at once


def empty(problem: Problem, replicas: int) -> Tally:
    """Return a tally with no draws. Checkpoints store its entries under these names."""
    size = replicas * problem.start.numel()
    cells = size * problem.nodes
    return {
        "table": torch.zeros(cells if cells <= _DENSE else 0, dtype=torch.float64),
        "keys": [],  # otherwise, the triples that were seen, and their masses
        "masses": [],
        "rewards": torch.zeros(size, dtype=torch.float64),  # their sum, and then their range
        "lowest": torch.full((size,), torch.inf, dtype=torch.float64),
        "highest": torch.full((size,), -torch.inf, dtype=torch.float64),
    }


def add(tally: Tally, sample: DrawnTransitions) -> None:
    """Count one step's transitions."""
    size = len(tally["rewards"])
    keys = (sample.node.cpu().view(-1, size) + sample.order.first_key).view(-1)
    weight = torch.ones(len(keys)) if sample.weight is None else sample.weight.cpu().reshape(-1)
    add_masses(tally, keys, weight.to(torch.float64, copy=True))
    if sample.reward is not None:
        rewards = sample.reward.cpu().view(-1, size)
        tally["rewards"] += rewards.sum(0)
        torch.minimum(tally["lowest"], rewards.amin(0), out=tally["lowest"])
        torch.maximum(tally["highest"], rewards.amax(0), out=tally["highest"])


def add_rewards(tally: Tally, places: Tensor, rewards: Tensor, counts: Tensor) -> None:
    """Count rewards that were each drawn `counts` times, at their `places` in the `Order`."""
    tally["rewards"].index_add_(0, places, counts * rewards)
    tally["lowest"].scatter_reduce_(0, places, rewards, "amin")
    tally["highest"].scatter_reduce_(0, places, rewards, "amax")


def add_masses(tally: Tally, keys: Tensor, masses: Tensor) -> None:
    """Add weight to transitions. A key is (place in the `Order`) · nodes + next node."""
    if len(tally["table"]):
        tally["table"].scatter_add_(0, keys, masses)
        return
    tally["keys"].append(keys)
    tally["masses"].append(masses)
    # Merging whenever the pile has doubled keeps the work for each draw constant.
    waiting = (len(tally["keys"]) - 1) * len(keys)
    if waiting >= max(len(tally["keys"][0]), _FEWEST_MERGED):
        keys, masses = _merged(tally)
        tally["keys"], tally["masses"] = [keys], [masses]


def _merged(tally: Tally) -> tuple[Tensor, Tensor]:
    """Return the distinct keys so far, in order, and the total mass of each."""
    count = sum(map(len, tally["keys"]))
    require_memory(
        _MERGING_COPIES * count, f"Pooling {count:,} transitions", "Lower steps or replicas"
    )
    keys, place = torch.cat(tally["keys"]).unique(return_inverse=True)
    return keys, torch.bincount(place, torch.cat(tally["masses"]), len(keys))


class Empirical:
    """The mean of a tally's transitions, which are `draws` for each entry of each replica.

    Attributes:
        seen: the nodes, over all replicas, that `matrix` has a column for.
        matrix: the mean weights, with a row for each place in the `order`.
        reward: each replica's mean reward, shaped like its w.
        reward_range: the highest reward that each entry of w has drawn, less the lowest.
    """

    def __init__(self, problem: Problem, tally: Tally, draws: int) -> None:
        size = len(tally["rewards"])
        self.order = order = Order(problem, size // problem.start.numel())
        if len(tally["table"]):
            keys = tally["table"].nonzero()[:, 0]
            masses = tally["table"][keys]
        else:
            keys, masses = _merged(tally)
        row = keys // order.nodes
        node = keys - order.first_key[row]
        if order.replicas * order.nodes <= len(node):
            self.seen, column = torch.arange(order.replicas * order.nodes), node
        else:
            self.seen, column = node.unique(return_inverse=True)
        starts = torch.searchsorted(row, torch.arange(size + 1))
        self.matrix = scipy.sparse.csr_array(
            ((masses / draws).numpy(), column.numpy(), starts.numpy()), shape=(size, len(self.seen))
        )
        self.reward = order.unflatten(tally["rewards"] / draws)
        if problem.reward is not None:
            self.reward += problem.reward.detach().cpu()
        lowest, highest = (order.unflatten(tally[end]) for end in ("lowest", "highest"))
        self.reward_range = (highest.amax(0) - lowest.amin(0)).clamp(min=0)

    def image(self, decoder: NodeDecoder, prepared: Tensor) -> Tensor:
        """Return each replica's mean of T̂w, with the choices made as `decoder` makes them."""
        values = decoder.lookup(prepared, self.seen.to(prepared.device)).cpu().numpy()
        mean = self.order.unflatten(torch.from_numpy(self.matrix @ values))
        return (mean + self.reward).to(prepared)

    def by_entry(self) -> scipy.sparse.csr_array:
        """Return one replica's weights, with shape (entries of the flattened w, nodes)."""
        entries = (self.matrix.data, self.seen.numpy()[self.matrix.indices], self.matrix.indptr)
        matrix = scipy.sparse.csr_array(entries, shape=(self.matrix.shape[0], self.order.nodes))
        return matrix[self.order.entries().argsort().numpy()]
