import os

import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start
settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: real processes or long runs, chosen by -m slow")
    config.option.markexpr = config.option.markexpr or "not slow"


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Runs the command in this process, from an empty folder, and returns its exit code."""
    from faithful_sa.train import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["train", *map(str, arguments)])
        try:
            main()
        except SystemExit as stop:
            return stop.code
        return 0

    return run
