"""One contender in a process of its own, so that its memory and start-up time are its alone.

It reads pickled requests, (setting, seed), from its parent and answers each with (seconds, result).
"""

import importlib
import pickle
import resource
import sys
import time


def main() -> None:
    requests, answers = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    module, function, arguments = pickle.load(requests)
    began = time.perf_counter()
    contender = importlib.import_module(f"experiments.speed.{module}")
    settings = list(getattr(contender, function)(*arguments))
    answer: object = [setting.name for setting in settings], time.perf_counter() - began
    while True:
        pickle.dump((answer, peak_megabytes()), answers)
        answers.flush()
        try:
            index, seed = pickle.load(requests)
        except EOFError:
            return
        run = settings[index].prepare(seed)
        began = time.perf_counter()
        result = run()
        answer = time.perf_counter() - began, result


def peak_megabytes() -> float:
    try:  # on Linux, ru_maxrss starts from the parent's peak
        with open("/proc/self/status") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS counts bytes


if __name__ == "__main__":
    main()
