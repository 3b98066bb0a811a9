"""`read_array` against `numpy.loadtxt` on a large CSV: `python -m experiments.reading [SIZE]`.

Each reading has a fresh process, and memory is its peak less that after the imports. The readers
take turns, and the best time of each is compared, which a busy machine disturbs least.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import faithful_sa as fsa
from experiments.speed.worker import peak_megabytes
from faithful_sa.runs.output.terminal import print_table

TURNS = 3
# A table's format of numbers, and the step through its column labels (None for no labels).
TABLES = {
    "clean, 19 digits": ("%.18e", None),
    "clean, 6 decimals": ("%.6f", None),
    "labelled": ("%.6f", 1),
    "labelled, columns reversed": ("%.6f", -1),
}


def write(path: Path, size: int, style: str, step: int | None) -> None:
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(size)]
    with path.open("w") as file:
        if step:
            file.write(",".join(["", *names[::step]]) + "\n")
        for name in names:
            row = rng.random(size)
            file.write(f"{name}," if step else "")
            np.savetxt(file, [row / row.sum()], style, ",")


def measure(reader: str, path: str, size: int, labelled: bool) -> tuple[float, float]:
    """The seconds and the megabytes of one reading, in this process."""
    skipped = {"skiprows": 1, "usecols": range(1, size + 1)} if labelled else {}
    before, start = peak_megabytes(), time.perf_counter()
    values = (
        fsa.read_array(path) if reader == "ours" else np.loadtxt(path, delimiter=",", **skipped)
    )
    assert tuple(values.shape) == (size, size)
    return time.perf_counter() - start, peak_megabytes() - before


def in_fresh_process(*arguments: object) -> list[float]:
    command = [sys.executable, "-m", "experiments.reading", "--measure", json.dumps(arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main(size: int) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, (style, step) in TABLES.items():
            write(path, size, style, step)
            turns = [
                [in_fresh_process(who, str(path), size, bool(step)) for who in ("ours", "numpy")]
                for _ in range(TURNS)
            ]
            (seconds, memory), (numpy_seconds, numpy_memory) = np.min(turns, axis=0)
            rows.append(
                {
                    "table": name,
                    "seconds": f"{seconds:.2f}",
                    "of loadtxt's time": f"{seconds / numpy_seconds:.2f}×",
                    "MB": f"{memory:.0f}",
                    "of loadtxt's memory": f"{memory / max(numpy_memory, 1):.2f}×",
                }
            )
    print_table(rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 3000)
