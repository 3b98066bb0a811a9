"""Values the states of a sampled problem whose w holds action values, by their best choice.

g(x) = discount · best over a of w(x, a) + payout(x)
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.choice import ChoiceRule
from faithful_sa.sampling.problem import NodeDecoder


class ChoiceTable(NamedTuple):
    """The shape of one table of action values, and the rule that chooses in each of its rows."""

    states: int
    choices: int
    rule: ChoiceRule


@dataclass(frozen=True, kw_only=True, eq=False)
class Best(NodeDecoder):
    """The decoder that values each state by its best choice.

    Attributes:
        tables: w is the one table, or several, flat and end to end. v is the last one's value.
        ends: whether there is one more node, of value 0, at which the process has ended.
    """

    tables: tuple[ChoiceTable, ...]
    discount: float
    payout: Tensor | None = None
    ends: bool = False

    def split(self, w: Tensor) -> list[Tensor]:
        """Return each table's part of w, with the axes (states, choices) last."""
        if len(self.tables) == 1:
            return [w]
        parts = w.split([table.states * table.choices for table in self.tables], -1)
        return [q.unflatten(-1, table[:2]) for q, table in zip(parts, self.tables, strict=True)]

    def prepare(self, w: Tensor) -> Tensor:
        if len(self.tables) == 1:
            return self.discounted(self.tables[0].rule.value(w))
        pairs = zip(self.tables, self.split(w), strict=True)
        return self.discounted(torch.cat([table.rule.value(q) for table, q in pairs], -1))

    def discounted(self, v: Tensor) -> Tensor:
        """Return g, given the values v of the states."""
        if self.payout is not None:
            payout = self.payout if self.payout.dtype is v.dtype else self.payout.to(v)
            return payout.add(v, alpha=self.discount)
        g = self.discount * v
        return torch.nn.functional.pad(g, (0, 1)) if self.ends else g

    def value(self, w: Tensor) -> Tensor:
        return self.tables[-1].rule.value(self.split(w)[-1])

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array | None:
        blocks = [t.rule.slopes(q) for t, q in zip(self.tables, self.split(w), strict=True)]
        if any(block is None for block in blocks):
            return None
        end = scipy.sparse.csr_array((int(self.ends), 0))
        return self.discount * scipy.sparse.block_diag([*blocks, end], format="csr")

    def bounding(self, w: Tensor, *, upper: bool) -> "Best | None":
        tables = []
        for table, q in zip(self.tables, self.split(w), strict=True):
            if (rule := table.rule.bounding(q, upper=upper)) is None:
                return None
            tables.append(table._replace(rule=rule))
        return replace(self, tables=tuple(tables))
