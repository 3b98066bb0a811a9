"""Checkpoints of `approximate`: one .npz file, with a JSON header and each phase's state."""

import json
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from faithful_sa.core import archive
from faithful_sa.solvers.base import State

FORMAT_VERSION = 3
_READABLE = (1, 2, 3)  # older ones lack some settings, which `identity.as_begun` fills in
# Another processor may round a tuned setting or a fingerprint differently, by up to so much.
_RTOL, _ATOL = 1e-11, 1e-13


@dataclass
class Snapshot:
    """All that a phase needs to go on."""

    steps: int
    state: State
    random_state: list[int]

    @classmethod
    def of(cls, steps: int, state: State, rng: np.random.Generator) -> Self:
        bits = rng.bit_generator.state
        words = [*map(int, bits["state"]["state"]), bits["has_uint32"], bits["uinteger"]]
        saved = {key: value for key, value in state.items() if not key.startswith("_")}
        return cls(steps, saved, words)

    def restore(self, state: State, rng: np.random.Generator) -> int:
        """Copy the snapshot into `state` and `rng`, and return the steps that it had taken."""
        *words, has_uint32, uinteger = self.random_state
        rng.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": np.array(words, np.uint64)},
            "has_uint32": has_uint32,
            "uinteger": uinteger,
        }
        for name, value in self.state.items():
            if isinstance(value, list):
                state[name] = value
            elif name in state:
                state[name].copy_(value.reshape(state[name].shape))  # keeps its layout
        return self.steps


class Checkpoint:
    """The file of one run. It is read if it exists, and is due to be saved every `seconds`."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds = path, seconds
        self._identity: dict[str, Any] = {}
        self.settings: dict[str, Any] = {}  # those in the file, if there is one
        self._phases: dict[str, Snapshot] = {}
        self._saved_at = time.monotonic()
        self._handlers: dict[int, Any] = {}
        self._signal: int | None = None
        self.history: list[dict[str, float]] = []
        if path.exists():
            self._read()

    def claim(
        self, settings: dict[str, Any], probe: list[float | None], tolerance: float = 0.0
    ) -> None:
        """Refuse a file from another run.

        `probe` holds a few numbers computed from the oracle, and None for any that cannot be
        compared with the file's. Beyond rounding, they may differ by the relative `tolerance`.
        """
        stored = self._identity
        if None in probe:
            probe = [
                old if new is None else new
                for new, old in zip(probe, stored["probe"], strict=False)
            ]
            settings = {name: settings[name] for name in self.settings}  # it stays an older file
        self._identity = {"settings": json.loads(json.dumps(settings)), "probe": probe}
        if not stored:
            return
        changes = differences(self.settings, self._identity["settings"])
        if not changes and not _same_fingerprint(stored["probe"], probe, tolerance):
            changes = ["the model or its start has changed"]
        if changes:
            raise ValueError(
                f"The checkpoint {self._path} belongs to another run: {'; '.join(changes)}. "
                "Use the same settings, or another file."
            )

    def load(self, phase: str) -> Snapshot | None:
        """Return the last snapshot of the phase of this name, if it has begun."""
        return self._phases.get(phase)

    def due(self) -> bool:
        """Return whether it is time to save, or a signal is waiting for a save."""
        return self._signal is not None or time.monotonic() - self._saved_at >= self._seconds

    def save(self, phase: str, snapshot: Snapshot) -> None:
        """Write the file with this phase's new snapshot, and then act on any waiting signal."""
        self._phases[phase] = snapshot
        arrays: dict[str, Any] = {}
        phases = {}
        for name, saved in self._phases.items():
            lengths = {}
            for key, value in saved.state.items():
                lengths[key] = len(value) if isinstance(value, list) else None
                for i, tensor in enumerate(value if isinstance(value, list) else [value]):
                    arrays[f"{name}.{key}.{i}"] = tensor.cpu().numpy()
            phases[name] = {
                "steps": saved.steps,
                "random_state": saved.random_state,
                "state": lengths,
            }
        header = {
            "format_version": FORMAT_VERSION,
            **self._identity,
            "phases": phases,
            "history": self.history,
        }
        archive.write(self._path, header, arrays)
        self._saved_at = time.monotonic()
        self._deliver()

    def _read(self) -> None:
        try:
            header, arrays = archive.read(self._path)
            version = header["format_version"]
            if version in _READABLE:
                phases = header["phases"].items()
                self._phases = {name: _snapshot(name, phase, arrays) for name, phase in phases}
                self.history, self.settings = header["history"], dict(header["settings"])
                self._identity = {"probe": header["probe"]}
        except archive.DAMAGE:
            raise ValueError(
                f"The checkpoint {self._path} is truncated or damaged, or is no checkpoint. It was "
                "left as it is. Restore it from a copy, or delete it to start that run again."
            ) from None
        if version not in _READABLE:
            raise ValueError(f"{self._path} has format version {version}. Upgrade faithful_sa.")

    @contextmanager
    def saving_on_signals(self) -> Iterator[None]:
        """Hold Ctrl-C and SIGTERM back until the next save. A second one acts at once."""

        def hold(number: int, frame: object) -> None:
            again, self._signal = self._signal is not None, number
            if again:
                self._deliver()

        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, hold)
        try:
            yield
        finally:
            self._deliver()
            self._release()

    def _release(self) -> None:
        """Put back the signal handlers that were in place before the run."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _deliver(self) -> None:
        """Pass any signal that was held back on to its original handler."""
        if self._signal is not None:
            number, self._signal = self._signal, None
            self._release()
            signal.raise_signal(number)


def _same_fingerprint(stored: list[float], probe: list[float | None], tolerance: float) -> bool:
    old = np.array(stored)
    new = np.array(probe)[: len(old)]  # an older file may have fewer numbers
    return old.shape == new.shape and np.allclose(old, new, rtol=_RTOL + tolerance, atol=_ATOL)


def _snapshot(name: str, phase: dict[str, Any], stored: Any) -> Snapshot:
    """Return a phase's snapshot, from its part of the header and the `stored` arrays."""
    state: dict[str, Any] = {}
    for key, length in phase["state"].items():
        count = 1 if length is None else length
        tensors = [torch.from_numpy(stored[f"{name}.{key}.{i}"]) for i in range(count)]
        state[key] = tensors[0] if length is None else tensors
    return Snapshot(phase["steps"], state, phase["random_state"])


def differences(old: Any, new: Any, prefix: str = "") -> list[str]:
    """Return where two nested settings differ, in words.

    A key that only `new` has is a setting from a later release, and is not compared.
    """
    if isinstance(old, float) and isinstance(new, float) and math.isclose(old, new, rel_tol=_RTOL):
        return []
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{prefix[:-1]} was {old!r} and is now {new!r}"]
    return [
        change for key in old for change in differences(old[key], new.get(key), f"{prefix}{key}.")
    ]
