"""Runs the command in a real process, forked from a server that has done the slow imports once."""

import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["faithful_sa.runs.job"])


def forked_command(arguments, environment):
    """Return the exit code, which is minus the signal if one killed it, and the standard error."""
    with tempfile.NamedTemporaryFile("r") as error:
        process = _PROCESSES.Process(target=_command, args=(arguments, environment, error.name))
        process.start()
        process.join()
        return process.exitcode, error.read()


def _command(arguments, environment, error_path):
    with Path(os.devnull).open("w") as nowhere, Path(error_path).open("w") as error:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
        os.dup2(error.fileno(), sys.stderr.fileno())
    os.chdir(Path(__file__).parents[2])
    os.environ.update(environment)
    sys.argv = ["train", *map(str, arguments)]
    runpy.run_module("faithful_sa.train", run_name="__main__", alter_sys=True)
