"""`learn` on logs whose states or actions are real numbers."""

import numpy as np
import pandas as pd
import pytest

import faithful_sa as fsa
from faithful_sa.core.errors import AccuracyWarning, InputWarning


def log_along(states, actions=0):
    columns = {"state": states[:-1], "action": actions, "next_state": states[1:]}
    return pd.DataFrame(columns | {"reward": np.arange(len(states) - 1) % 3})


def autoregression(steps=300):
    x, rng = [0.0], np.random.default_rng(0)
    for _ in range(steps):
        x.append(0.8 * x[-1] + rng.normal())
    return np.array(x)


X = autoregression()
PATHS = {
    "real numbers": X,
    "single precision": X.astype(np.float32),
    "rounded": X.round(3),
    "often exactly zero": X.clip(min=0),
    "beside a label": [("high" if x > 0 else "low", x) for x in X.tolist()],
    "arrays": list(np.stack([X, -X], axis=1)),
}


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_continuous_states_get_one_warning_with_the_remedies(path):
    with pytest.warns(InputWarning, match=r"states look continuous.*bins.*data=") as caught:
        run = fsa.learn(log_along(path, np.arange(300) % 2), beta=0.9)
    assert len(caught) == 1
    assert "states look continuous" in run.message
    assert "More data" not in str(run)
    assert "Log them" not in str(run)


def test_the_warning_comes_for_a_file_and_before_an_error_that_it_explains(tmp_path):
    log_along(X).to_csv(tmp_path / "log.csv", index=False)
    with (
        pytest.warns(InputWarning, match="states look continuous"),
        pytest.raises(ValueError, match="policy has no action"),
    ):
        fsa.learn(tmp_path / "log.csv", beta=0.9, policy={0.0: 0})


def test_continuous_actions():
    with pytest.warns(InputWarning, match="actions look continuous") as caught:
        fsa.learn(log_along(np.sign(X), actions=X[1:]), beta=0.9)
    assert len(caught) == 1


@pytest.mark.parametrize("path", [X.round(1), np.arange(301.0)], ids=["a grid", "whole numbers"])
def test_a_thin_log_of_discrete_states_is_told_to_grow(path):
    with pytest.warns(AccuracyWarning) as caught:
        run = fsa.learn(log_along(path, np.arange(300) % 2), beta=0.9)
    assert not any("continuous" in str(warning.message) for warning in caught)
    assert "More data would help" in str(run)
