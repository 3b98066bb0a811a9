"""Which rows of a log end an episode. A row that a time limit cut short goes on."""

import re
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label
from faithful_sa.core.lookup import truth
from faithful_sa.files.cells import is_absent
from faithful_sa.files.records import Records, factorised

# Under the first names of each kind, a column must hold flags. Under the second it may be something
# else, such as the reason for a termination or a timeout in seconds.
_TERMINATED = (
    ("terminated", "terminal", "terminals"),
    ("terminateds", "termination", "terminations", "is_terminal", "is_terminated", "absorbing"),
)
_DONE = (("done", "dones"), ("is_done",))
_TRUNCATED = (
    ("truncated",),
    (
        *("truncateds", "truncation", "truncations", "is_truncated", "TimeLimit.truncated"),
        *("timeout", "timeouts", "is_timeout", "timed_out", "time_limit", "trunc"),
    ),
)
_LIKE_AN_ENDING = re.compile(
    r"term(?:in|s?\b)|done|absorb|finish|gameover|\b(?:end(?:s|ed|ings?)?|last|final|over|stop(?:ped)?"
    r"|dead|died|death|exit(?:ed)?|completed?|reset|eo[es]|masks?|continues?|discounts?|alive)\b"
    r"|^d$"  # as in (s, a, r, s', d)
)
_TRUE_IF_IT_GOES_ON = re.compile(r"^not|^non|mask|continue|discount|alive")
_MISSING, _OTHER = -1, -2  # the codes of a cell that is neither true nor false
_JUDGED_ROWS = 100_000  # enough to tell whether a column holds flags


class Endings:
    """Reads a log's flags a piece at a time, and keeps note of what needs a warning."""

    def __init__(self, records: Records) -> None:
        self._terminated, done, self._truncated = (
            _heading(records, *names) for names in (_TERMINATED, _DONE, _TRUNCATED)
        )
        self._done = done if self._terminated is None else None
        known = (self._terminated, done, self._truncated)
        self._alike = [
            heading
            for heading in records.frame.columns.drop_duplicates(keep=False)
            if heading not in known
            and _LIKE_AN_ENDING.search(_words(heading))
            and _holds_flags(records, records.frame[heading])
        ]
        self._unheeded: dict[Label, None] = {}  # those of them that mark a row which goes on
        self._endings = self._endings_in_time = 0

    def read(self, piece: Records) -> np.ndarray:
        """Return whether each of these rows ends its episode."""
        if self._done is not None:
            truncated = _flags(piece, self._truncated)
            ended = _flags(piece, self._done) & ~truncated
        else:  # time limits change nothing then, so they need not be complete
            truncated = _flags(piece, self._truncated, strictly=False)
            ended = _flags(piece, self._terminated)
        self._endings += ended.sum()
        self._endings_in_time += (ended & ~truncated).sum()
        for heading in self._alike:
            mark = 0 if _TRUE_IF_IT_GOES_ON.search(_words(heading)) else 1
            if ((_truths(piece, piece.frame[heading]) == mark) & ~ended & ~truncated).any():
                self._unheeded[heading] = None
        return ended

    def warnings(self) -> list[str]:
        """Return the signs that the flags may have been misread, once all pieces are in."""
        warnings = [
            f"The column {heading!r} looks as if it marks endings, and was not used. Endings "
            "belong in a column 'terminated', true where nothing follows, and time limits in "
            "'truncated'. If it is neither, drop it."
            for heading in self._unheeded
        ]
        if self._done is not None and self._truncated is None:
            warnings.append(
                f"The column {self._done!r} was read as 'terminated'. If it also marks time "
                "limits, the values are wrong: add a column 'truncated'. If not, rename it."
            )
        if self._endings and not self._endings_in_time:
            warnings.append(
                f"Every ending in {self._terminated!r} is also a time limit in "
                f"{self._truncated!r}. If they are time limits alone, call the first column "
                "'done'. If not, drop the second."
            )
        return warnings


def _heading(records: Records, sure: tuple[str, ...], likely: tuple[str, ...]) -> Label | None:
    """Return the column with a `sure` name, or else one with a `likely` name that holds flags."""
    if (cells := records.find(*sure)) is not None:
        return cells.name
    found = (cells for cells in map(records.find, likely) if cells is not None)
    return next((cells.name for cells in found if _holds_flags(records, cells)), None)


def _words(heading: Label) -> str:
    """Return a heading such as isLast or episode_end as words in lower case."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(heading)).lower()


def _holds_flags(records: Records, cells: Any) -> bool:
    truths = _truths(records, cells.iloc[:_JUDGED_ROWS])
    return bool((truths != _OTHER).all() and (truths != _MISSING).any())


def _flags(records: Records, heading: Label | None, *, strictly: bool = True) -> np.ndarray:
    """Return a column as booleans. If read `strictly`, a cell that is neither is refused."""
    if heading is None:
        return np.zeros(len(records.frame), bool)
    cells = records.frame[heading]
    truths = _truths(records, cells)
    if strictly:
        records.refuse(heading, cells.index[truths == _MISSING], "is missing")
        records.refuse(heading, cells.index[truths == _OTHER], "must be true or false, or 1 or 0")
    return truths == 1


def _truths(records: Records, cells: Any) -> np.ndarray:
    """Return 1, 0, `_MISSING` or `_OTHER` for each cell."""
    try:
        codes, distinct = factorised(cells)
    except ValueError:  # dicts, say
        return np.full(len(cells), _OTHER)
    stored = records.stata_codes.get(cells.name, {})

    def read(cell: Any) -> int:
        said = truth(cell if truth(cell) is not None else stored.get(cell))
        if said is not None:
            return int(said)
        return _MISSING if is_absent(cell) else _OTHER

    return np.array([*map(read, distinct), _MISSING])[codes]
