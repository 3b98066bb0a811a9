"""Runs one module's contenders in a process of their own, whose memory and start-up are theirs.

The process reads pickled calls of `Worker`'s methods from its parent, and answers each.
"""

import importlib
import math
import os
import pickle
import resource
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
ONE_THREAD["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
LIMIT = 90  # seconds for one run, which is three times what the slowest peer needs


def _stop(*_: object) -> None:
    raise TimeoutError(f"A run took over {LIMIT} seconds.")


class Worker:
    """Holds the settings of some contenders, and times them by `clock`."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock, self._settings = clock, {}
        signal.signal(signal.SIGALRM, _stop)

    def load(
        self, who: str, module: str, function: str, arguments: tuple
    ) -> tuple[list[str], float]:
        """Return the names of a contender's settings, and the seconds that it took to make them."""
        began = self._clock()
        contender = importlib.import_module(f"experiments.speed.{module}")
        self._settings[who] = list(getattr(contender, function)(*arguments))
        return [setting.name for setting in self._settings[who]], self._clock() - began

    def run(self, who: str, index: int, seed: int) -> tuple[float, Any]:
        """Return the seconds of one run and its answer, or infinity and None if it fails."""
        signal.setitimer(signal.ITIMER_REAL, LIMIT)
        try:
            run = self._settings[who][index].prepare(seed)
            began = self._clock()
            answer = run()
            seconds = self._clock() - began
            return seconds, answer() if callable(answer) else answer
        except Exception:  # one contender's failure must not cost the others their results
            traceback.print_exc(limit=-3)
            return math.inf, None
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def megabytes(self) -> float:
        return peak_megabytes()

    def close(self) -> None:
        self._settings.clear()


class RemoteWorker:
    """Stands for a `Worker` in a new process with one thread, and has the same methods."""

    def __init__(self) -> None:
        command, pipe = [sys.executable, "-m", "experiments.speed.worker"], subprocess.PIPE
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=os.environ | ONE_THREAD
        )

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            pickle.dump((method, arguments), self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)

        return call

    def close(self) -> None:
        self._process.communicate()


def main() -> None:
    requests, answers, worker = sys.stdin.buffer, sys.stdout.buffer, Worker()
    sys.stdout = sys.stderr
    while True:
        try:
            method, arguments = pickle.load(requests)
        except EOFError:
            return
        pickle.dump(getattr(worker, method)(*arguments), answers)
        answers.flush()


def peak_megabytes() -> float:
    try:  # on Linux, ru_maxrss starts from the parent's peak
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS counts bytes


if __name__ == "__main__":
    main()
