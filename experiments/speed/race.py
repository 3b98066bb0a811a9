"""One row of the benchmark: each contender's settings are screened, and then they take turns."""

import math
import platform
import statistics
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import numpy as np

from experiments.speed import cache, references
from experiments.speed.cases import Case
from experiments.speed.worker import Worker

SLOW = 10  # seconds, beyond which compiling hardly counts, and a first run is not repeated
BRIEF = 0.1  # seconds, below which the processor's cache and the machine's noise matter
BUDGET = 4  # seconds, for all of a contender's turns
CLOSE = 1.5  # a setting within this factor of the fastest might win on another day
LIBRARIES = ("numpy", "numba", "jax", "quantecon", "mdpsolver", "sequence-jacobian", "econ-ark")


class Trial(NamedTuple):
    seconds: float
    error: float
    setting: int


def truth(case: Case, who: str = "ours") -> np.ndarray:
    """Return the answer that a contender is held against."""
    extra = case.contenders[who][1:] if case.twins else ()
    return getattr(references, case.function)(*case.arguments, *extra)


class Contender:
    """One side of a race. Its screening skips the settings before `first`."""

    def __init__(self, case: Case, who: str, worker: Worker, first: int = 0) -> None:
        module, *extra = case.contenders[who]
        self._case, self._who, self._worker, self._truth = case, who, worker, truth(case, who)
        arguments = (*case.arguments, *extra)
        self._names, self._start_up = worker.load(who, module, case.function, arguments)
        self._times: list[float] = []
        self.best = self._screened(first)
        self._megabytes = worker.megabytes()

    def _run(self, setting: int, seed: int) -> Trial:
        seconds, answer = self._worker.run(self._who, setting, seed)
        error = math.inf if answer is None else float(self._case.error(answer, self._truth))
        return Trial(seconds, error, setting)

    def _passes(self, trial: Trial) -> bool:
        return trial.error <= self._case.accuracy

    def _tried(self, setting: int, is_first: bool) -> Trial:
        """Return a setting's time once it is compiled, and its mean error."""
        cold, warm = self._run(setting, 0), []
        if self._case.random or (cold.seconds < SLOW and (is_first or self._passes(cold))):
            warm.append(self._run(setting, 1))
            if self._case.random or warm[0].seconds < BRIEF:
                warm += [self._run(setting, seed) for seed in (2, 3)]
        seconds = statistics.median(run.seconds for run in warm or [cold])
        if is_first and warm:
            self._start_up += max(cold.seconds - seconds, 0)
        return Trial(seconds, statistics.fmean(run.error for run in [cold, *warm]), setting)

    def _screened(self, first: int) -> Trial:
        """Return the fastest setting that meets the accuracy, or else the most accurate one."""
        case, trials = self._case, []
        key = (case.name, case.accuracy, self._who, self._names, _machine())
        known = None if self._who.startswith("ours") else cache.shortlist(key)
        for setting in known or range(first, len(self._names)):
            trials.append(self._tried(setting, is_first=not trials))
            if case.ladder and (self._passes(trials[-1]) or trials[-1].seconds == math.inf):
                break
        passed = sorted(filter(self._passes, trials))
        if not passed:
            return min(trials, key=lambda trial: trial.error)
        if not known:
            close = [t.setting for t in passed if t.seconds < CLOSE * passed[0].seconds]
            cache.keep_shortlist(key, close)
        return passed[0]

    def take_turn(self, seed: int) -> None:
        seconds, _, setting = self.best
        if sum(self._times) + seconds > BUDGET:
            return
        if seconds < BRIEF:
            self._run(setting, seed)  # the others have just emptied the cache
        self._times.append(self._run(setting, seed).seconds)

    def row(self) -> dict[str, object]:
        # With so few turns, the screening's time counts as one more.
        times = self._times if len(self._times) >= 3 else [*self._times, self.best.seconds]
        return {
            "who": self._who,
            "seconds": statistics.median(times),
            "error": self.best.error,
            "accurate": self._passes(self.best),
            "peak_mb": round(self._megabytes),
            "start_up": self._start_up,
            "setting": self._names[self.best.setting],
        }


def _machine() -> list[str]:
    """Return what a shortlist depends on, besides its own case."""
    return [platform.node(), *map(metadata.version, LIBRARIES)]


def race(case: Case, names: list[str], rounds: int, new_worker: Callable[[], Worker]) -> list[dict]:
    """Return a row for each of the named contenders.

    Those of one module share a worker, and only the first of them has a memory and a start-up time.
    """
    workers, contenders, sharing = {}, [], []
    try:
        for who in names:
            module = case.contenders[who][0]
            if module in workers:
                sharing.append(who)
            else:
                workers[module] = new_worker()
            # Another spelling of our model needs the grid that ours did.
            is_spelling = who in case.aside and module == case.ours[0] and not case.random
            first = contenders[0].best.setting if is_spelling and case.ladder else 0
            contenders.append(Contender(case, who, workers[module], first))
        for seed in range(rounds):
            for contender in contenders:
                contender.take_turn(seed)
    finally:
        for worker in workers.values():
            worker.close()
    rows = [contender.row() for contender in contenders]
    for row in rows:
        row["ratio"] = row["seconds"] / rows[0]["seconds"]
        if row["who"] in sharing:
            row["peak_mb"] = row["start_up"] = None
    return rows
