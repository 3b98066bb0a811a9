"""Sends one method's curve to TensorBoard, and keeps its time."""

import math
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from faithful_sa.runs.output.board import Writer

_TAGS = ("sup", "bias", "defect", "replica_sup")
# TensorBoard sorts tags by name, both its first charts and the metrics in HParams. The names in
# this group put the error curve first, then the figure, and then the final error.
FIRST = "at_a_glance"
ENTRY = "v/"  # before the name of an entry of v, in a curve's row and in its tag


class Recorder:
    """One method's log. `folder` is None for no TensorBoard, and a lone result has no curve.

    After a resume the curve begins with the checkpoint's rows. They are written again, and rows
    that were logged after the checkpoint are dropped. Nothing is touched before the first row,
    so a checkpoint that is refused leaves the events as they were.
    """

    def __init__(self, folder: Path | None, hparams: Mapping[str, Any], *, has_curve: bool) -> None:
        self._folder, self._hparams, self._has_curve = folder, hparams, has_curve
        self._writer: Writer | None = None
        self._began = time.perf_counter()
        self._earlier: float | None = None  # the seconds before a resume
        self._written = 0

    def seconds(self, curve: list[dict[str, float]]) -> float:
        """Return the method's time so far, including any before a resume."""
        if self._earlier is None:
            self._earlier = curve[-1]["seconds"] if curve else 0.0
        return self._earlier + time.perf_counter() - self._began

    def add(
        self, step: int, row: dict[str, float], curve: list[dict[str, float]]
    ) -> dict[str, float]:
        """Log `row`, which is to follow `curve`, and return it with the time."""
        row = {**row, "seconds": self.seconds(curve)}
        self._write([*curve[self._written :], {"step": step, **row}])
        return row

    def finish(self, curve: list[dict[str, float]], final: Mapping[str, float]) -> None:
        self._write(curve[self._written :])
        if self._writer is not None:
            values = {f"final/{key}": value for key, value in final.items()}
            name, error = _headline(curve[-1])
            level = {f"{FIRST}/final_{name}": error}
            # Written at both ends, it shows as a level line. One point makes a card look empty.
            if curve[-1]["step"] > 0:
                self._writer.scalars(0, level)
            self._writer.scalars(int(curve[-1]["step"]), values | level)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _write(self, rows: list[dict[str, float]]) -> None:
        if self._folder is None:
            return
        if self._writer is None:
            self._writer = Writer(self._folder)
            run = self._folder.parents[1]
            self._writer.hparams(f"{run.parent.name}/{run.name}/{self._folder.name}", self._hparams)
        for row in rows:
            step = int(row["step"])
            values = {f"error/{tag}": row[tag] for tag in _TAGS if tag in row}
            values |= {_entry_tag(key): x for key, x in row.items() if key.startswith(ENTRY)}
            name, error = _headline(row)
            if not self._has_curve:
                self._writer.scalars(0, values)  # for a level line
            elif error > 0:
                # A linear axis that holds the first steps shrinks the final errors to one pixel.
                values[f"{FIRST}/log10_{name}"] = math.log10(error)
                kind = "error" if "sup" in row else "defect"
                curve = {f"{FIRST}/{kind}_curve_log10": math.log10(error)}
                self._writer.scalars(int(self._effort(row)), curve)
            self._writer.scalars(step, values)
        self._written += len(rows)

    def _effort(self, row: Mapping[str, float]) -> float:
        """Return all replicas' draws together, or the iterations of a solver that draws nothing."""
        return row["draws"] * self._hparams["replicas"] if "draws" in row else row["step"]


def _entry_tag(key: str) -> str:
    """Return the tag of an entry. Its name is a user's text, so only plain characters are kept."""
    return ENTRY + re.sub(r"[^\w.,\[\] -]", "_", key.removeprefix(ENTRY))


def _headline(row: Mapping[str, float]) -> tuple[str, float]:
    return ("sup_error", row["sup"]) if "sup" in row else ("defect", row["defect"])
