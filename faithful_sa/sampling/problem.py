"""A sampled problem as plain data. It draws a transition for each entry e of w:

    (T̂ w)(e) = reward + weight · g(next),    g = the values of the nodes, given w.

Every max sits inside g and the draw outside it, which is why T̂ is unbiased. Knowing this form lets
solvers gather once for two points, pool many samples into one matrix, and bound the error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import scipy.sparse
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.noise import Noise
from faithful_sa.markov.kernel import Kernel, next_range
from faithful_sa.markov.stacked import Stacked


class Drawn(NamedTuple):
    """Drawn transitions, each part with shape (draws, entries).

    None stands for a reward of 0, or a weight of 1.
    """

    node: Tensor
    reward: Tensor | None = None
    weight: Tensor | None = None


class Source(ABC):
    """Where the transitions come from."""

    costly: ClassVar[bool] = False  # whether a draw runs a user's code, and is not to be wasted

    def ends(self) -> bool:
        """Return whether a draw can end the process, with a weight of 0."""
        return False

    @property
    def stored(self) -> bool:
        """Whether it draws next nodes alone, from matrices that are stored."""
        return False

    @abstractmethod
    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        """Return a function that draws for these entries, which index the flattened w."""

    @abstractmethod
    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        """Return how far one draw can move each entry of w: 0 where its transition is certain.

        g is one prepared iterate, and `rewards` the range of those that each entry has drawn.
        """


class NodeDecoder(ABC):
    """Turns w into the values g of the nodes, and into v."""

    affine: ClassVar[bool] = True  # whether `lookup` is linear in what `prepare` returns

    @abstractmethod
    def prepare(self, w: Tensor) -> Tensor:
        """Return the part of g that no draw enters, in new memory."""

    def lookup(self, prepared: Tensor, node: Tensor) -> Tensor:
        """Return g at each entry of `node`, which is replica · nodes + next."""
        return prepared.reshape(-1).index_select(0, node)

    @abstractmethod
    def value(self, w: Tensor) -> Tensor:
        """Return the v that w stands for."""

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array | None:
        """Return the derivative of g in the flattened w, for one replica, if it is known."""
        return None

    @abstractmethod
    def bounding(self, w: Tensor, *, upper: bool) -> "NodeDecoder | None":
        """Return a decoder that errs upward on noisy w if `upper`, and otherwise downward.

        Each rule of choice is replaced by its `Choice.bounding` at w. It is None if one has none.
        """


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """All that the oracles and engines need to know of a model.

    Attributes:
        start, beta: as in `Oracle`.
        nodes: how many places a transition can lead to.
        reward: the part of it that is not drawn, shaped like w.
        exact: T itself, if it is known.
        choice: the feasible choices, if w is a table of states and choices.
        shifts: whether every sample has T̂(w + c) = T̂w + βc, unless the source `ends`.
        parts: how many separate problems lie end to end in w, and in the nodes.
        contracts: whether every sample is a contraction, and not their mean alone.
        size_of_v: its number of entries, if that is more than w has.
        within_reach: lowers a value to the most that any path can earn, if that is known.
    """

    start: Tensor
    beta: float
    nodes: int
    source: Source
    decoder: NodeDecoder
    reward: Tensor | None = None
    exact: Callable[[Tensor], Tensor] | None = None
    choice: Choice | None = None
    shifts: bool = False
    parts: int = 1
    contracts: bool = True
    size_of_v: int = 0
    within_reach: Callable[[float], float] | None = None


@dataclass(frozen=True, eq=False)
class KernelRows(Source):
    """The next node of each entry comes from its row of a kernel. `rows` is shaped like w."""

    kernel: Kernel
    rows: Tensor

    @property
    def stored(self) -> bool:
        kernels = self.kernel.kernels if isinstance(self.kernel, Stacked) else [self.kernel]
        return all(kernel.stored is not None for kernel in kernels)

    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        draw = self.kernel.sampler(self.rows.reshape(-1)[entries])
        return lambda noise: Drawn(draw(noise))

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        return next_range(self.kernel, g)[self.rows]

    def variance(self, g: Tensor) -> Tensor:
        """Return the variance of one draw for each entry of w, given the nodes' values g."""
        g = g - g.mean()
        return (self.kernel.expect(g**2) - self.kernel.expect(g) ** 2).clamp(min=0)[self.rows]
