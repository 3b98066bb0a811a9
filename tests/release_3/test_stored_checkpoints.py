"""A checkpoint of release 3 goes on from where it stopped, to the answer that release 3 gave."""

import shutil

import numpy as np
import pytest

from faithful_sa.core import archive
from tests.problems import close
from tests.release_3 import other_defaults, solved_start
from tests.release_3.checkpoints import RUNS, STORED, answer, call


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_ends_where_it_would_have(name, tmp_path):
    header, steps = archive.read(STORED / f"{name}.npz")[0], []
    assert header["format_version"] == 3
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    run = call(name, checkpoint=path, callback=lambda p: steps.append(p.step), callback_every=100)
    assert all(step > header["phases"]["0-0"]["steps"] for step in steps)
    with np.load(STORED / "checkpoint_answers.npz") as answers:
        close(answer(run), answers[name], 1e-6)


@pytest.mark.parametrize("name", other_defaults.RUNS)
def test_a_checkpoint_keeps_the_defaults_that_it_began_with(name, tmp_path):
    began = archive.read(STORED / f"{name}.npz")[0]["settings"]["solver"]
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    for _ in range(2):  # the file that this release leaves must open too
        run = other_defaults.call(name, checkpoint=path)
    assert type(run.solver).__name__ == began["name"]
    if name == "global_generator":  # release 3 could not repeat such a run itself
        close(run.v, 2, 4 * 2 / 1500**0.5)
    else:
        with np.load(STORED / "other_defaults.npz") as answers:
            close(run.v, answers[name], 1e-9)


@pytest.mark.slow
def test_a_checkpoint_outlasts_the_solver_that_found_its_start(tmp_path):
    path = shutil.copy(solved_start.CHECKPOINT, tmp_path)
    close(solved_start.call(path).v, np.load(solved_start.ANSWER), 1e-4)
    with pytest.raises(ValueError, match="belongs to another run"):
        solved_start.call(path, interest=0.02)
