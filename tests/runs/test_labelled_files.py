import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import faithful_sa as fsa
from faithful_sa.core.outline import Outline
from tests.problems import close

FILES = {
    "P.csv": ",to high,to low\nfrom low,0.1,0.9\nfrom high,0.8,0.2\n",
    "from_r.csv": '"","V1","V2"\n"1",0.9,0.1\n"2",0.2,0.8\n',
    "d.csv": "state,dividend\nHigh,1\nLow,0\n",
    "plain_d.csv": "0\n1\n",
    "weather.csv": "state,dividend\nrain,1\nsun,0\n",
    "r.csv": "age,wait,cut\nlow,0,1\nhigh,4,2\n",
    "pairs.csv": "state,action,high,low\nhigh,wait,.8,.2\nlow,wait,.1,.9\n"
    "low,cut,0,1\nhigh,cut,0,1\n",
    "long.csv": "from,action,to,p\nhigh,cut,low,1\nlow,cut,low,1\nlow,wait,low,.9\n"
    "low,wait,high,.1\nhigh,wait,low,.2\nhigh,wait,high,.8\n",
    "P_wait.csv": ".9,.1\n.2,.8\n",
    "P_cut.csv": "1,0\n1,0\n",
}
Q = 0.9 * np.array([[0.9, 0.1], [0.2, 0.8]])
PRICE = np.linalg.solve(np.eye(2) - Q, Q @ [0, 1])
QUIET = ("solver=newton", "figures=false", "tensorboard=false", "hydra.run.dir=run")


@pytest.fixture
def solution(train):
    for name, content in FILES.items():
        Path(name).write_text(content)

    def run(arguments):
        if train(*arguments.split(), *QUIET) == 0:
            return list(csv.DictReader(Path("run/solution.csv").read_text().splitlines()))

    return run


@pytest.mark.parametrize(
    ("files", "holder"),
    [
        ("model.beliefs=[P.csv] model.dividend=d.csv", "0"),
        ("model.beliefs={ann:from_r.csv} model.dividend=plain_d.csv", "ann"),
    ],
)
def test_beliefs(solution, files, holder):
    rows = solution(f"model=beliefs_files {files} model.beta=0.9")
    assert list(rows[0]) == ["state", "v_true", "v_newton", "holder", "bubble"]
    close(np.array([float(row["v_newton"]) for row in rows]), PRICE)
    assert rows[0]["holder"] == holder


def test_labels_that_do_not_match(solution, capsys):
    files = "model.beliefs=[P.csv] model.dividend=weather.csv"
    assert solution(f"model=beliefs_files {files} model.beta=0.9") is None
    printed = capsys.readouterr().err
    assert "['rain', 'sun']" in printed
    assert "['from low', 'from high']" in printed


@pytest.mark.parametrize(
    "moves", ["pairs.csv", "long.csv", "[P_cut.csv,P_wait.csv]", "{cut:P_cut.csv,wait:P.csv}"]
)
def test_an_mdp(solution, moves):
    rows = solution(f"model=mdp_files model.rewards=r.csv model.transitions={moves} model.beta=0.9")
    assert [(row["state"], row["policy"]) for row in rows] == [("low", "cut"), ("high", "wait")]
    close(np.array([float(row["v_newton"]) for row in rows]), [10, 5.8 / 0.28])


class Shop(fsa.System):
    def __init__(self):
        super().__init__(
            encode=lambda v: 1 + v / 2, decode=abs, start=np.zeros((2, 1)), modulus=0.5
        )

    def outline(self):
        return Outline(axes={"stock": 2, "day": 1})

    def table(self, result):
        index = pd.MultiIndex.from_product([[0.5, 1.5], ["=mon"]], names=["stock", "day"])
        return pd.DataFrame({"v": result.v.ravel(), "order": ["some", "none"]}, index)


def test_the_csv_is_written_from_the_models_own_table(solution, monkeypatch):
    monkeypatch.setattr(fsa, "Shop", Shop, raising=False)
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/shop.yaml").write_text("_target_: faithful_sa.Shop\n")
    rows = solution("--config-dir mine model=shop")
    assert list(rows[1]) == ["stock", "day", "v_true", "v_newton", "order"]
    assert [rows[1][name] for name in ("stock", "day", "order")] == ["1.5", "'=mon", "none"]
