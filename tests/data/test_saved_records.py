"""Logs and panels as R, Stata, Excel and pandas save them."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.data.estimation.panel import read_panel

HEADER = "state,action,reward,next_state\n"
GAPS = ["NA", "NaN", "nan", "N/A", "#N/A", "#DIV/0!", "#NV", "<NA>", "None", "NULL", ".", ".a", "-"]
TENTH = np.arange(100) % 10 == 9


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "records.csv").write_text(text)
        return tmp_path / "records.csv"

    return write


def steady(**flags):
    """It is worth 10 at β = 0.9, or 1/0.19 if it ends in every tenth row."""
    rewards = np.tile([0.5, 1.5], 50)
    return pd.DataFrame({"state": 0, "action": 0, "reward": rewards, "next_state": 0, **flags})


def logit(states, actions=(0, 1)):
    rewards = pd.DataFrame(0.0, pd.Index(states, name="s"), pd.Index(actions, name="a"))
    P = np.full((len(states), len(actions), len(states)), 1 / len(states))
    return fsa.models.MDP(rewards=rewards, transitions=P, beta=0.5, taste_shock_scale=1)


def pairs(data, model, cluster=None):
    """The positions of the state and the choice in a panel whose rows differ, in their order."""
    panel, _, doubts = read_panel(data, model, cluster)
    assert not doubts
    order = panel.first_rows.argsort()
    return list(zip(panel.states[order].tolist(), panel.choices[order].tolist(), strict=True))


@pytest.mark.parametrize(
    "name", ["terminations", "terminateds", "is_terminal", "isTerminal", "Is.Terminal", "absorbing"]
)
def test_the_usual_names_of_an_ending(name):
    assert fsa.learn(steady(**{name: TENTH}), beta=0.9).v.item() == pytest.approx(1 / 0.19)


@pytest.mark.parametrize("name", ["timeouts", "truncations", "TimeLimit.truncated"])
def test_the_usual_names_of_a_time_limit(name):
    assert fsa.learn(steady(dones=TENTH, **{name: TENTH}), beta=0.9).v.item() == pytest.approx(10)
    with pytest.warns(UserWarning, match="Every ending in 'terminals' is also a time limit"):
        fsa.learn(steady(terminals=TENTH, **{name: TENTH}), beta=0.9)


@pytest.mark.parametrize("name", ["episode_end", "isLast", "game over", "d", "not_done", "alive"])
def test_an_unused_column_that_looks_like_endings_warns(name):
    flags = {name: ~TENTH if name in ("not_done", "alive") else TENTH}
    with pytest.warns(UserWarning, match=f"{name!r} looks as if it marks endings"):
        assert fsa.learn(steady(**flags), beta=0.9).v.item() == pytest.approx(10)
    fsa.learn(steady(**flags, terminated=TENTH), beta=0.9)  # it then says nothing new


def test_columns_that_only_sound_like_endings_are_passed_over():
    log = steady(termination="none yet", timeout=30, end_time=np.arange(100), weekend=TENTH)
    assert fsa.learn(log, beta=0.9).v.item() == pytest.approx(10)
    assert fsa.learn(steady(terminated=TENTH, truncated=None), beta=0.9).v.item() < 10


@pytest.mark.parametrize(
    "header",
    [
        "observations,actions,rewards,next.state",
        "States,Actions,Reward,next-observations",
        "from_state,decision,reward,to_state",
        "s,a,r,s'",
    ],
)
def test_the_usual_names_of_the_columns(write, header):
    assert fsa.learn(write(f"{header}\n1,0,1,2\n2,0,4,1\n"), beta=0.5).v.tolist() == [4, 6]


@pytest.mark.parametrize("gap", GAPS)
def test_a_missing_value_among_numbers_is_no_label(write, gap):
    for j, name in enumerate(HEADER.strip().split(",")):
        row = ",".join(gap if i == j else "1" for i in range(4))
        with pytest.raises(ValueError, match=f"row 4: '{name}' is missing"):
            fsa.learn(write(f"{HEADER}1,0,1,1\n1,1,2,1\n{row}\n"), beta=0.5)
    for j, name in enumerate(["state", "action", "firm"]):
        rows = [[0, 0, 0], [1, 1, 1], [gap if i == j else 1 for i in range(3)]]
        frame = pd.DataFrame(rows, [2, 3, 4], ["state", "action", "firm"])
        for data in (frame, write(frame.to_csv(index=False))):
            with pytest.raises(ValueError, match=f"row 4: '{name}' is missing"):
                read_panel(data, logit([0, 1]), "firm")


def test_each_column_is_judged_by_its_own_cells(write):
    with pytest.raises(ValueError, match="row 3: 'state' is missing"):
        fsa.learn(write(f"{HEADER}1,0,1,END\nNA,0,1,1\n"), beta=0.5)
    assert fsa.learn(write(f"{HEADER}1,10,1,1\n1,none,2,1\n"), beta=0.5).policy == ["none"]


def test_among_names_na_is_a_name_unless_r_left_it_without_quotes(write):
    run = fsa.learn(write(f"{HEADER}NA,None,1,EU\nEU,None,4,NA\n"), beta=0.5)
    assert (run.states, run.policy) == (["EU", "NA"], ["None", "None"])
    quoted = '"state","action","reward","next_state"\n"NA","a,NA,b",1,"NA"\n"NA",{},2,"NA"\n'
    assert fsa.learn(write(quoted.format('"NA"')), beta=0.5).policy == ["NA"]
    for gap in ("NA", "#N/A"):
        with pytest.raises(ValueError, match="row 3: 'action' is missing"):
            fsa.learn(write(quoted.format(gap)), beta=0.5)


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(("a", "b"), [("1.1", "1.10"), ("007", "7"), ("1000", "1e3")])
def test_labels_that_are_one_number_stay_apart(write, a, b, quote):
    a_, b_ = (f"{quote}{label}{quote}" for label in (a, b))
    with pytest.warns(UserWarning, match="read as different states"):
        run = fsa.learn(write(f"{HEADER}{a_},0,1,{b_}\n{b_},0,4,{b_}\n"), beta=0.5)
    assert dict(zip(run.states, run.v.tolist(), strict=True)) == {a: 5, b: 8}
    with pytest.warns(UserWarning, match="read as different actions"):
        assert fsa.learn(write(f"{HEADER}0,{a_},1,0\n0,{b_},4,0\n"), beta=0.5).policy == [b]
    assert pairs(write(f"state,action\n{b_},0\n{b_},1\n"), logit([a, b])) == [(1, 0), (1, 1)]
    data = write(f"state,action,firm\n0,0,{a_}\n0,1,{b_}\n")
    assert read_panel(data, logit([0, 1]), "firm")[0].clusters.shape[0] == 2


def test_spellings_that_merge_within_a_column_are_named(write):
    run = fsa.learn(write(f"{HEADER}1,0,1,2.0\n2,0,4,1.0\n"), beta=0.5)
    assert (repr(run.states), run.v.tolist()) == ("[1, 2]", [4, 6])
    for first, second, state in (("2", "2.0", "2"), ("0", "-0.0", "0"), ("A", "to a", "a")):
        with pytest.warns(UserWarning, match=f"in 'next_state' were read as one.*{second}"):
            run = fsa.learn(write(f"{HEADER}{state},0,1,{first}\n{state},0,2,{second}\n"), beta=0)
        assert len(run.states) == 1
    (doubt,) = read_panel(write("state,action\nlow,0\nLow,1\n"), logit(["low", "high"]), None)[2]
    assert "('low', 'Low')" in doubt


def test_long_identifiers_survive_a_gap_in_their_column(write):
    a, b = 2**60, 2**60 + 1
    path = write(f"state,action,reward,next_state,terminated\n{a},0,1,{b},0\n{b},0,2,,1\n")
    run = fsa.learn(path, beta=1)
    assert (run.states, run.v.tolist()) == ([a, b], [3, 2])


def test_r_with_decimal_commas(write):
    header = '"";"state";"action";"reward";"next.state";"terminated"\n'
    rows = '"1";0,5;"go";1,5;1;FALSE\n"2";1;"go";1;0,5;FALSE\n"3";1;"go";2;NA;TRUE\n'
    run = fsa.learn(write(header + rows), beta=1)
    assert (run.states, run.v.tolist()) == ([0.5, 1], pytest.approx([6, 4.5]))
    rows = '"1";"1.2";"go";1,5;"1.3";FALSE\n"2";"1.3";"go";0,25;NA;TRUE\n'
    assert fsa.learn(write(header + rows), beta=1).v.tolist() == [1.75, 0.25]
    with pytest.raises(ValueError, match=r"'1\.200' is ambiguous"):
        fsa.learn(write(HEADER.replace(",", ";") + "0;0;1.200;0\n"), beta=0.5)
    panel = write("state;action\n0,5;1\n1;0\n")
    assert pairs(panel, logit([1, 0.5])) == [(1, 1), (0, 0)]


def test_rs_write_table(write):
    header = '"state" "action" "reward" "next_state" "terminated"\n'
    run = fsa.learn(write(f'{header}"1" "a" "go" 1 "b" FALSE\n"2" "b" "go" 2 NA TRUE\n'), beta=1)
    assert (run.states, run.v.tolist()) == (["a", "b"], [3, 2])


def test_statas_value_labels(tmp_path):
    path, frame = tmp_path / "a.dta", pd.DataFrame({"state": [1, 0], "action": [0, 1]})
    frame.to_stata(path, value_labels={"action": {0: "keep", 1: "replace"}})
    assert pairs(path, logit([0, 1])) == [(1, 0), (0, 1)]
    assert pairs(path, logit([0, 1], ["replace", "keep"])) == [(1, 1), (0, 0)]
    frame.to_stata(path, value_labels={"state": {0: "any", 1: "any"}})
    assert pairs(path, logit([0, 1])) == [(1, 0), (0, 1)]

    log = frame.assign(action=0, reward=[1, 2], next_state=[0, np.nan], terminated=[0, 1])
    names = {"state": {0: "ill", 1: "well"}, "terminated": {1: "over"}, "reward": {2: "high"}}
    log.to_stata(path, value_labels=names)
    run = fsa.learn(path, beta=1)
    assert (run.states, run.v.tolist()) == (["ill", "well"], [2, 3])


@pytest.mark.parametrize(
    ("written", "actions"),
    [
        (["yes", "No"], [False, True]),
        (["TRUE", "FALSE"], [0, 1]),
        (["WAHR", "FALSCH"], [0, 1]),
        ([1, 0], ["no", "yes"]),
    ],
)
def test_yes_and_no(write, written, actions):
    frame = pd.DataFrame({"state": 0, "action": written})
    for data in (frame, write(frame.to_csv())):
        assert pairs(data, logit([0, 1], actions)) == [(0, 1), (0, 0)]


@pytest.mark.parametrize(
    "grid",
    [
        0.01 + 100 * np.linspace(0, 1, 50) ** 3,
        np.geomspace(1e-9, 1e9, 50),
        np.linspace(100, 101, 50),
    ],
)
def test_a_rounded_grid_is_matched_by_the_step_at_each_point(write, grid):
    frame, model = pd.DataFrame({"state": grid, "action": 0}), logit(grid)
    for data in (frame.astype({"state": "f4"}), write(frame.to_csv(float_format="%.6g"))):
        assert pairs(data, model) == [(i, 0) for i in range(50)]
    for i in (0, 48):
        with pytest.raises(ValueError, match="which the model does not have"):
            pairs(frame.assign(state=0.9 * grid[i] + 0.1 * grid[i + 1]), model)


def test_a_log_with_one_column_in_float32():
    log = pd.DataFrame({"state": [0.1, 0.7], "action": 0, "reward": [1, 4]})
    run = fsa.learn(log.assign(next_state=np.float32([0.7, 0.1])), beta=0.5)
    assert (run.states, run.v.tolist()) == ([0.1, 0.7], [4, 6])


def test_a_value_that_names_two_states_is_refused():
    model = fsa.Program(
        states={"z": fsa.Markov([1, 2, 1], torch.full((3, 3), 1 / 3))},
        choices={"c": [0, 1]},
        reward=lambda z, c: z * c,
        beta=0.5,
        taste_shock_scale=1,
    )
    assert pairs(pd.DataFrame({"z": [2], "c": [1]}), model) == [(1, 1)]
    with pytest.raises(ValueError, match="row 1: z is 1, which the model has more than once"):
        pairs(pd.DataFrame({"z": [2, 1], "c": [1, 1]}), model)


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet"])
def test_an_empty_row_is_skipped(tmp_path, suffix):
    log = steady(action="go")[:4].drop(2).reindex(range(4)).fillna({"reward": np.nan})
    path = tmp_path / f"log.{suffix}"
    if suffix == "dta":
        log.fillna({"action": ""}).to_stata(path, write_index=False)
    else:
        (log.to_excel if suffix == "xlsx" else log.to_parquet)(path, index=False)
    assert fsa.learn(path, beta=0).v.item() == pytest.approx(3.5 / 3)


def test_advice_names_no_option_that_the_call_lacks(write, tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for name in ("May", "June"):
            steady().to_excel(book, sheet_name=name)
    with pd.ExcelWriter(tmp_path / "notes.xlsx") as book:
        steady().to_excel(book, sheet_name="May")
        pd.DataFrame({"About": ["a log"]}).to_excel(book, sheet_name="Notes", index=False)
    with pytest.raises(ValueError, match=r"'May', 'June'.*a file of its own") as sheets:
        fsa.learn(tmp_path / "two.xlsx", beta=0.9)
    with pytest.warns(UserWarning, match="a file of its own") as notes:
        fsa.learn(tmp_path / "notes.xlsx", beta=0.9)
    with pytest.raises(ValueError, match=r"'1,200' is ambiguous.*no mark for thousands") as mark:
        fsa.learn(write(f'{HEADER}0,0,"1,200",0\n'), beta=0.9)
    assert not re.search(r"\w=", f"{sheets.value} {notes[0].message} {mark.value}")


@pytest.mark.parametrize(
    "headings",
    [{"next_state": "successor"}, {"state": "now", "next_state": "to_state"}],
    ids=["no next state", "no state"],
)
def test_one_column_is_not_both_the_state_and_the_next(headings):
    with pytest.raises(ValueError, match="a column each for 'state' and 'next_state'"):
        fsa.learn(steady().rename(columns=headings), beta=0.9)


def test_one_column_is_not_both_a_state_and_a_choice():
    model = fsa.Program(
        states={"city": [0, 1]},
        choices={"to_city": [0, 1]},
        reward=lambda city, to_city: 1.0 * (city == to_city),
        transitions={"city": lambda to_city: to_city},
        beta=0.5,
        taste_shock_scale=1,
    )
    panel = pd.DataFrame({"city": [0, 1], "to_city": [1, 0]})
    assert pairs(panel, model) == [(0, 1), (1, 0)]
    with pytest.raises(ValueError, match="a column each for 'city' and 'to_city'"):
        read_panel(panel[["city"]], model, None)


def test_an_empty_row_of_a_sheet_leaves_whole_numbers_whole(tmp_path):
    rows = [(1, 0, 1.0, 1), (None,) * 4, (1, 1, 2.0, 1)]
    log = pd.DataFrame(rows, columns=HEADER.strip().split(","), dtype=object)
    log.to_excel(tmp_path / "log.xlsx", index=False)
    run = fsa.learn(tmp_path / "log.xlsx", beta=0.5)
    assert repr((run.states, run.policy)) == "([1], [1])"


@pytest.mark.parametrize("content", [b"\x1f\x8b\x08", b"ARROW1\x00\x00\x01"])
def test_advice_names_no_format_that_cannot_hold_records(tmp_path, content):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(ValueError, match=r"ave it as \.csv or \.xlsx\.$"):
        fsa.learn(tmp_path / "log", beta=0.9)


def test_a_merged_number_is_the_label_above_it(tmp_path):
    log = steady(action=np.arange(100) // 50)
    log.set_index(["action", "state"]).to_excel(tmp_path / "log.xlsx")
    run = fsa.learn(tmp_path / "log.xlsx", beta=0.9)
    assert (run.v.item(), run.visits.item()) == (pytest.approx(10), 50)


def test_cells_may_be_tensors():
    log = steady(terminated=TENTH).map(lambda cell: torch.tensor(cell))
    run = fsa.learn(log, beta=0.9)
    assert (run.states, run.policy, run.v.item()) == ([0], [0], pytest.approx(1 / 0.19))
    with pytest.raises(ValueError, match=r"row 0, column 'reward': '\(1.0,\)' is not a number"):
        fsa.learn(steady(reward=[np.ones(1)] * 100), beta=0.9)
