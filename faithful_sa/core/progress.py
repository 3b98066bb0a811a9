"""Shows that long work is going on: a bar for a person who watches, and a rare line for a log."""

import sys
import time
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Self

_BAR_AFTER = 2.0  # seconds; shorter work shows nothing
_FIRST_LINE, _MOST_BETWEEN_LINES = 10.0, 600.0  # seconds, in a log. The gaps double in between
_REDRAW = 0.1  # seconds between updates of a bar


_innermost: ContextVar["Meter | None"] = ContextVar("meter", default=None)


def working(text: str, share: float) -> None:
    """Show this on the meter of the call that is under way, from deep inside a model."""
    if (meter := _innermost.get()) is not None:
        meter.show(text, share)


class Meter:
    """The progress of one call, as a context.

    `progress` is None to show long work alone, True to show any, and False to show none.
    """

    def __init__(self, progress: Any, title: str) -> None:
        if progress is not None and not isinstance(progress, bool):
            raise ValueError(f"progress must be True, False or None, not {progress!r}.")
        self._title, self._began = title, time.monotonic()
        self._watched = _watched()
        wait = _BAR_AFTER if self._watched else _FIRST_LINE
        self._next = self._began + {None: wait, True: 0.0, False: float("inf")}[progress]
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._outer = _innermost.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _innermost.reset(self._outer)
        if self._bar is not None:
            self._bar.close()

    def due(self) -> bool:
        """Return whether `show` would show anything now, so that a loop can skip its text."""
        return time.monotonic() >= self._next

    def show(self, text: str, share: float | None = None) -> None:
        """Show this text if that is due. `share` is how much of the work is done, if known."""
        if not self.due():
            return
        now = time.monotonic()
        seconds = now - self._began
        wait = min(max(seconds, _FIRST_LINE), _MOST_BETWEEN_LINES)
        self._next = now + (_REDRAW if self._watched else wait)
        with suppress(OSError):  # a closed pipe must not end the work
            if self._watched:
                self._draw(f"{self._title}: {text}", share)
            elif sys.stderr is not None:
                done = "" if share is None else f", {share:.0%} done"
                print(f"{self._title}: {text}{done}, {seconds:,.0f} s", file=sys.stderr, flush=True)

    def _draw(self, text: str, share: float | None) -> None:
        if self._bar is None:
            from tqdm import tqdm  # as text, which a notebook shows without any widgets

            layout = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
            layout = "{desc} [{elapsed}]" if share is None else layout
            self._bar = tqdm(
                desc=text,
                total=1,
                initial=share or 0,
                leave=False,
                bar_format=layout,
                mininterval=0,
            )
        if share is not None and share < self._bar.n:
            self._bar.reset()
        self._bar.set_description_str(text, refresh=False)
        was_redrawn = self._bar.update((share or 0) - self._bar.n)
        if not was_redrawn:
            self._bar.refresh()


def _watched() -> bool:
    """Return whether messages go to a terminal or to a notebook."""
    stream = sys.stderr
    if type(stream).__module__.startswith("ipykernel"):
        return True
    with suppress(AttributeError, ValueError):
        return stream.isatty()
    return False
