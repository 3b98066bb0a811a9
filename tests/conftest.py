import gc
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start
os.environ["NUMBA_NUM_THREADS"] = "1"  # or importing QuantEcon gives torch a thread for each core
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: real processes or long runs, chosen by -m slow")
    config.option.markexpr = config.option.markexpr or "not slow"


def pytest_collection_modifyitems(items):
    # The manual and the gallery have the longest tests. Begun last, they would leave a core idle.
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all of torch, and all the tests' parameters
    gc.set_threshold(10_000)


@pytest.fixture(autouse=True)
def quick_figures(request, monkeypatch):
    """Only the main job's test saves figures with TrueType fonts and at their full resolution."""
    if request.node.name != "test_the_main_job":
        monkeypatch.setattr("faithful_sa.plotting._PDF", {})
        monkeypatch.setattr("faithful_sa.plotting._SAVED_DPI", 70)


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs the command in this process, from an empty folder, and returns its exit code."""
    from faithful_sa.train import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        words = [str(argument) for argument in arguments]
        monkeypatch.setattr("sys.argv", ["train", *words])
        with monkeypatch.context() as patch:
            # Hydra composes the whole config twice, first only to read hydra.mode. That is unset
            # in conf/, so only the command line or a user's own config can set it.
            if not any(word.startswith(("hydra.mode", "--config", "-c")) for word in words):
                patch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
            try:
                main()
            except SystemExit as stop:
                return stop.code
        return 0

    return run
