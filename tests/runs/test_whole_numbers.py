from pathlib import Path

import pytest

from faithful_sa.runs.config.schema import typed
from faithful_sa.runs.jobs.studies.game_gain import GameGain
from tests.runs.reading import summary


def test_every_whole_number_may_have_an_exponent(train, monkeypatch):
    monkeypatch.setenv("SEED", str(2**60 + 1))
    keys = ("replicas=1e1", "steps=1e2", "threads=1e0", "log_every=5e1", "oracle.batch=2e0")
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/two.yaml").write_text(
        "# @package _global_\nmethods:\n"
        "  other: {solver: {_target_: faithful_sa.RootSA}, steps: 2e1, oracle: {batch: 3e0}}\n"
    )
    rest = ("model.points=1e1", "seed=${oc.env:SEED}", "figures=false", "hydra.run.dir=run")
    assert train("--config-dir=own", "+experiment=two", *keys, *rest) == 0
    run = summary("run")
    assert repr([run["config"][key] for key in ("replicas", "seed")]) == repr([10, 2**60 + 1])
    assert [method["draws"] for method in run["methods"].values()] == [200, 60]
    assert repr(typed(GameGain, {"second_states": [1e1, 2]}).second_states) == "[10, 2]"


@pytest.mark.parametrize("key", ["replicas=2.5", "seed=null", "threads=true", "oracle.batch=inf"])
def test_other_values_are_refused_by_name(train, capsys, key):
    assert train(key) == 1
    assert f"{key.partition('=')[0]} must be a whole number" in capsys.readouterr().err
