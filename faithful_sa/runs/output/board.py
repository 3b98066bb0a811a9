"""TensorBoard event files, written at once, so that a full disk raises and a kill loses little."""

import json
import struct
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import metadata as custom_scalars
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto


class Writer:
    """One TensorBoard run. It replaces the run's earlier events, so that each step shows once."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("events.out.tfevents.*"):
            old.unlink()
        self._path = folder / f"events.out.tfevents.{time.time_ns()}"
        self._records = RecordWriter(self._path.open("wb"))
        self._write(file_version="brain.Event:2")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with suppress(OSError):  # all was flushed, or has raised already
            self._records.close()

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._write(step=step, summary=Summary(value=entries))

    def image(self, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._write(summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def text(self, tag: str, text: str) -> None:
        """Show text as it is. It is indented, so that Markdown reads none of it as markup."""
        block = "\n".join(f"    {line}" for line in text.splitlines())
        entry = Summary.Value(tag=tag, tensor=make_tensor_proto(block, dtype=DT_STRING))
        entry.metadata.plugin_data.plugin_name = "text"
        self._write(summary=Summary(value=[entry]))

    def bands(self, title: str, charts: Mapping[str, list[tuple[str, str, str]]]) -> None:
        """Lay out the tab Custom Scalars. A chart's line has tags for its value and both ends."""
        category = layout_pb2.Category(title=title)
        for name, lines in charts.items():
            chart = category.chart.add(title=name)
            for value, lower, upper in lines:
                chart.margin.series.add(value=value, lower=lower, upper=upper)
        layout = layout_pb2.Layout(category=[category]).SerializeToString()
        entry = Summary.Value(
            tag=custom_scalars.CONFIG_SUMMARY_TAG,
            metadata=custom_scalars.create_summary_metadata(),
            tensor=make_tensor_proto(layout, dtype=DT_STRING),
        )
        self._write(summary=Summary(value=[entry]))

    def hparams(self, trial: str, values: Mapping[str, Any]) -> None:
        # With no list of columns given, TensorBoard takes the union over all runs that it shows.
        cells = {
            key: value if isinstance(value, bool | int | float | str) else json.dumps(value)[:80]
            for key, value in values.items()
            if value is not None
        }
        self._write(summary=hparams_pb(cells, trial_id=trial))

    def _write(self, **content: Any) -> None:
        try:
            self._records.write(Event(wall_time=time.time(), **content).SerializeToString())
            self._records.flush()
        except OSError as error:
            raise OSError(error.errno, f"Could not write {self._path}: {error.strerror}.") from None
