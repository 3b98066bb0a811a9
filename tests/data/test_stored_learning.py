"""What `learn` stored with a policy, a start and a cautious policy still opens.

`python -m tests.data.test_stored_learning` wrote the files, which must stay as they are.
"""

import math
import os
import pickle
from pathlib import Path

import pandas as pd
import pytest

import faithful_sa as fsa
from tests.problems import close
from tests.release_2.runs import _command

STORED = Path(__file__).parent / "stored"
COMMON = ["+experiment=learn", "study.data=log.csv", "study.beta=1", "study.start={ill:1}"]
# "safe" cures 80 of 100, and "bold" 5 of 6. Nobody tried "bold" on the frail.
ROWS = [
    *[("ill", "safe", float(i < 80)) for i in range(100)],
    *[("ill", "bold", float(i < 5)) for i in range(6)],
    *[("frail", "safe", float(i < 25)) for i in range(50)],
]
MIXED = {"ill": {"safe": 0.5, "bold": 0.5}, "frail": {"safe": 1.0}}
MIXED_VALUE = (0.8 + 5 / 6) / 2


def test_a_run_with_a_cautious_policy_opens():
    run = fsa.load_run(STORED / "best")
    assert run.solution["labels"] == ["frail", "ill"]
    assert run.solution["policy"] == ["safe", "bold"]
    assert run.solution["cautious_policy"] == ["safe", "safe"]
    assert run.solution["upper"][0] == math.inf
    value, lower, upper = run.summary["at_start"]
    assert lower < value == pytest.approx(5 / 6)
    close(run.solution["at_start"], [value, lower, upper])


def test_a_run_with_a_given_policy_opens():
    solution = fsa.load_run(STORED / "given").solution
    assert solution["policy"] == [str(MIXED["frail"]), str(MIXED["ill"])]
    assert "cautious_policy" not in solution
    close(solution["v"], [0.5, MIXED_VALUE])
    close(solution["at_start"], [solution[name][1] for name in ("v", "lower", "upper")], 1e-5)


def test_a_stored_table_serves_as_a_policy(train):
    files = (f"study.data={STORED / 'log.csv'}", f"study.policy={STORED / 'best' / 'table.csv'}")
    assert train(*COMMON, *files, "figures=false", "hydra.run.dir=run") == 0
    assert fsa.load_run("run").summary["at_start"][0] == pytest.approx(5 / 6)


def test_pickled_results_open():
    best, given = pickle.loads((STORED / "results.pickle").read_bytes())
    assert best.table().cautious_policy.tolist() == ["safe", "safe"]
    assert best.needs[0][:3] == ("frail", "bold", 0)
    assert given.policy == [MIXED["frail"], MIXED["ill"]]
    assert given.at_start[0] == pytest.approx(MIXED_VALUE)
    assert "At the start" in repr(given)


def _write():
    STORED.mkdir()
    os.chdir(STORED)
    log = pd.DataFrame(ROWS, columns=["state", "action", "reward"])
    log.assign(next_state=None, terminated=True).to_csv("log.csv", index=False)
    _command("best", COMMON)
    policy = "study.policy={ill:{safe:0.5,bold:0.5},frail:safe}"
    _command("given", [*COMMON, policy, "study.value_range=[0,1]"])
    results = [fsa.learn("log.csv", beta=1, start={"ill": 1}, policy=p) for p in (None, MIXED)]
    Path("results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    _write()
