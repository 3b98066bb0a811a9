"""Our times and errors on published models: `python -m experiments.published [MODEL ...]`.

An error is the mean gap to the handwritten loop on a far finer grid, as a share of the mean answer.
"""

import argparse
import importlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import numpy as np
import torch

import faithful_sa as fsa
from faithful_sa.runs.output.terminal import print_table

# For each model, the points of the grid that stands for the truth.
MODELS = {
    "progressive_tax": 4000,
    "human_capital": 4000,
    "investment": 4000,
    "health_spending": 4000,
    "entrepreneurs": 3000,
}
REPEATED_BELOW = 3  # seconds. A shorter first run may be mostly the loading of code.


def _ours(study: ModuleType, declare: Callable[[int], fsa.Program]) -> np.ndarray:
    model = declare(study.POINTS)
    known = {"t", *model.as_declaration().values}
    at = {name: x for name, x in study.AT.items() if name in known}
    return model.policy(fsa.solve(model, progress=False), at=at)[study.CHOICE].numpy()


def _timed(run: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.process_time()
    answer = run()
    return time.process_time() - began, answer


def rows(name: str) -> Iterator[dict]:
    study = importlib.import_module(f"experiments.published.{name}")
    runs = {"by hand": partial(study.by_hand, study.POINTS)}
    runs |= {way: partial(_ours, study, declare) for way, declare in study.SPELLINGS.items()}
    truth = study.by_hand(MODELS[name])
    for way, run in runs.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            seconds, answer = _timed(run)
            if seconds < REPEATED_BELOW:
                seconds = min(seconds, _timed(run)[0])
        error = np.abs(answer - truth).mean() / np.abs(truth).mean()
        kinds = ", ".join(sorted({warning.category.__name__ for warning in caught}))
        yield {"model": name, "way": way, "seconds": seconds, "error": error, "warnings": kinds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, help=", ".join(MODELS))
    torch.set_num_threads(1)
    for name in parser.parse_args().models:
        print_table([*rows(name)])
        print(flush=True)


if __name__ == "__main__":
    main()
