import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from faithful_sa.core import labels, tables

P = [[0.7, 0.3], [0.4, 0.6]]


@pytest.mark.parametrize(
    ("given", "wanted", "expected"),
    [
        (["High ", "LOW"], ["low", "high"], [1, 0]),
        (["to high", "To_low"], ["from low", "FromHigh"], [1, 0]),
        (["2", 1.0, np.int64(0)], [0, "1", 2.0], [2, 1, 0]),
        (["to -1", "to 1"], [1, -1], [1, 0]),
        (["a", "A"], ["A", "a"], [1, 0]),
        (["a", "A", "b"], ["B", "A", "a "], [2, 1, 0]),
        ([("Low", 1), ("low", 0)], [("low", "0"), ("low", "1")], [1, 0]),
        ([pd.Timestamp("2024-02-01"), "x"], ["x", "2024-02-01"], [1, 0]),
    ],
)
def test_labels_pair_off(given, wanted, expected):
    assert labels.positions(given, wanted, "d", "P") == expected


@pytest.mark.parametrize(
    ("given", "wanted", "cause"),
    [
        (["rain", "sun"], ["low", "high"], "'low' has no match"),
        (["tal"], ["total"], "no match"),
        (["a", "b"], ["a"], "'b' has no match"),
        (["a", "a"], ["a", "b"], "more than once"),
        (["ab", "AB"], ["Ab", "aB"], "several matches"),
        ([str(2**60)], [2**60 + 1], "no match"),
    ],
)
def test_labels_that_do_not_are_both_named(given, wanted, cause):
    with pytest.raises(ValueError, match=cause) as error:
        labels.positions(given, wanted, "d", "P")
    assert f"of d are {given}, but those of P are {wanted}" in str(error.value)
    assert not labels.same(given, wanted)


def test_find():
    assert labels.find("next_state", ["State", "Next state"], "the columns") == 1
    assert labels.find("a", ["A", "a"], "the columns") == 1
    assert labels.find("b", ["A", "a"], "the columns") is None
    with pytest.raises(ValueError, match="more than one of the columns"):
        labels.find("a ", ["A", "a"], "the columns")


def test_frames_and_series():
    assert tables.as_table(np.array(P), "P") is None
    plain = tables.as_table(pd.DataFrame(P), "P")
    assert (plain.values.tolist(), plain.rows, plain.columns) == (P, None, None)
    series = tables.as_table(pd.Series({"b": 1, "a": 2}), "d")
    assert (series.values.tolist(), series.rows) == ([1, 2], ["b", "a"])
    frame = pd.DataFrame({"state": ["x", "x"], "action": ["go", "stop"], "r": [1, 2]})
    for form in (frame, frame.set_index("state"), frame.set_index(["state", "action"])):
        table = tables.as_table(form, "r")
        assert (table.rows, table.row_names) == ([("x", "go"), ("x", "stop")], ("state", "action"))
    with pytest.raises(ValueError, match="r must hold numbers"):
        tables.as_table(pd.DataFrame({"a": [1, 2], "b": [3, "x"]}), "r")


def test_long_tables():
    moves = [(10, "go", 2, 1.0), (2, "go", 2, 0.25), (2, "go", 10, 0.75), (2, "stay", 2, 1.0)]
    frame = pd.DataFrame(moves, columns=["State", "action", "next_state", "prob"])
    for form in (frame, frame.set_index(["State", "action", "next_state"])["prob"]):
        table = tables.as_table(form, "P")
        assert table.rows == [(2, "go"), (2, "stay"), (10, "go"), (10, "stay")]
        assert table.values.tolist() == [[0.25, 0.75], [1, 0], [1, 0], [0, 0]]
    assert "'reward'" in tables.as_table(frame.assign(reward=1), "P").notes[0]
    assert "no move starts from [10]" in tables.as_table(frame[1:], "P").notes[0]
    with pytest.raises(ValueError, match=r"from \(10, 'go'\) to 2 more than once"):
        tables.as_table(pd.concat([frame, frame[:1]]), "P")
    with pytest.raises(ValueError, match="no 'prob' in row 1"):
        tables.as_table(frame.assign(prob=[1, None, 1, 1]), "P")


def test_a_large_long_table_stays_sparse():
    states = np.arange(50_000)
    frame = pd.DataFrame({"from": states, "to": np.roll(states, -1), "p": 1.0})[::-1]
    matrix = tables.as_table(frame, "P").values
    assert scipy.sparse.issparse(matrix)
    assert (matrix @ states == np.roll(states, -1)).all()
