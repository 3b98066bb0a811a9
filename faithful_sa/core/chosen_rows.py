"""The sparse transitions under the best choices, kept up to date at the cost of what changes."""

import numpy as np
import scipy.sparse
from torch import Tensor


class ChosenRows:
    """`rows` has the row of `P` for each state and choice, and `matrix` is β times the chosen."""

    def __init__(self, P: scipy.sparse.csr_array, rows: np.ndarray, beta: float) -> None:
        self._P, self._rows, self._beta = P, rows, beta
        self._states = np.arange(len(rows))
        self._choices, self._calls = np.zeros(len(rows), np.int64), 0
        self.matrix = scipy.sparse.csr_array((len(rows), len(rows)))

    def improve(self, w: Tensor, enough: Tensor) -> int:
        """Take the best choice where the present one is not worth `enough`, and count those."""
        values, top = w.detach().cpu().numpy(), enough.cpu().numpy()
        self._calls += 1
        if self._calls == 1:
            # At ties, choices that differ by state let news spread in every direction.
            self._choices = self._scattered(np.arange(values.shape[1]))
        switched = self._switch(values, top)
        if self._calls == 2 and 0 < len(switched) < len(values) / 10:
            # Where the news has not come yet, the likeliest choices are those where it has.
            likely = self._scattered(self._choices[switched])
            self._choices = np.where(values[self._states, likely] < top, self._choices, likely)
            self._select()
        elif self._calls == 1 or len(switched) > len(values) / 4 or not self._patch(switched):
            self._select()
        return len(values) if self._calls == 1 else len(switched)

    def _scattered(self, choices: np.ndarray) -> np.ndarray:
        """One of `choices` for each state, by Knuth's multiplicative hash."""
        return choices[(self._states * 2654435761 >> 16) % len(choices)]

    def _switch(self, values: np.ndarray, top: np.ndarray) -> np.ndarray:
        state_step, choice_step = (stride // values.itemsize for stride in values.strides)
        present = values.ravel("K").take(self._states * state_step + self._choices * choice_step)
        beaten = np.flatnonzero(present < top)
        before = self._choices.take(beaten)
        if len(beaten) > len(values) / 2 and values.flags.c_contiguous:
            self._choices[beaten] = values.argmax(1)[beaten]
        elif values.shape[1] < 16:  # few choices, on which NumPy's argmax is slow
            self._choices[beaten] = _first_best(values.T.take(beaten, 1))
        else:
            self._choices[beaten] = values[beaten].argmax(1)
        return beaten[self._choices.take(beaten) != before]

    def _select(self) -> None:
        self.matrix = self._P[self._rows[self._states, self._choices]]
        self.matrix.data *= self._beta

    def _patch(self, states: np.ndarray) -> bool:
        """Overwrite these states' rows, if the new ones are as long as the old."""
        P, chosen = self._P, self.matrix
        rows = self._rows[states, self._choices.take(states)]
        source, target = P.indptr.take(rows), chosen.indptr.take(states)
        lengths = P.indptr.take(rows + 1) - source
        if (lengths != chosen.indptr.take(states + 1) - target).any():
            return False
        first = lengths.cumsum() - lengths
        count = np.arange(lengths.sum())
        source, target = ((at - first).repeat(lengths) + count for at in (source, target))
        chosen.data[target] = self._beta * P.data.take(source)
        chosen.indices[target] = P.indices.take(source)
        return True


def _first_best(by_choice: np.ndarray) -> np.ndarray:
    top, best = by_choice.max(0), np.zeros(by_choice.shape[1], np.int8)
    worse = np.ones(len(top), bool)
    for values in by_choice[:-1]:
        worse &= values < top
        best += worse
    return best
