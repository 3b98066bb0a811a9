"""Tables with more in them than numbers: nothing that may be data comes or goes in silence."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import faithful_sa as fsa
from faithful_sa.files import text
from faithful_sa.files.arrays import read_table

CHAIN = [[0.7, 0.3], [0.4, 0.6]]
R = [[1.5, 2], [3, 4.5]]
TABLE = "state,a,b\nx,1.5,2\ny,3,4.5\n"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",bust,boom\nboom,0.3,0.7\nbust,0.6,0.4\n", CHAIN),
        (",to Bust,to Boom\nfrom boom,0.3,0.7\nfrom bust,0.6,0.4\n", CHAIN),
        ("state,2,1\n1.0,0.3,0.7\n2.0,0.6,0.4\n", CHAIN),
        (",partial,total\npartial,0.7,0.3\ntotal,0.4,0.6\n", CHAIN),
        ("From;To;Prob\nu;u;0,7\nv;v;0,6\nu;V;0,3\nv;u;0,4\n", CHAIN),
        ("state,next state,p\n1,0,1\n0,1,1\n", [[0, 1], [1, 0]]),
        ("from,action,to,p\nu,go,v,1\nu,sit,u,1\nv,go,u,1\n", [[0, 1], [1, 0], [1, 0], [0, 0]]),
        ("from,to,p\nU,u,.7\nu,v,.3\nv,u,.4\nv,v,.6\n", CHAIN),
        ("from,to,p\na,A,1\nA,a,1\n", [[0, 1], [1, 0]]),
        ("x;go;0,5\nx;sit;1,5\n", [0.5, 1.5]),
        ("day,a,b\n31.01.2024,1.5,2\n29.02.2024,3,4.5\n", R),
        ("start,end,p\n1.5,2,3\n1,5,6\n", [[1.5, 2, 3], [1, 5, 6]]),
        ("state,a,b\nx,$1.50,2\ny,($3.00),4.5\n", [[1.5, 2], [-3, 4.5]]),
        ("state;a;b\nx;1,5 €;EUR 2\ny;3 €;EUR 4,5\n", R),
        (",$10,$20\nx,1.5,2\ny,3,4.5\n", R),
        ("rank,a,b\n#1,1.5,2\n#2,3,4.5\n", R),
        ("region,a,b\nNA,1.5,2\nEU,3,4.5\n", R),
        ("region,EU,NA\nEU,1.5,2\nNA,3,4.5\n", R),
        ("day,a,b\n2024-01-31,1.5,2\n2024-02-29,3,4.5\n", R),
        ("状態,甲,乙\n低,１．５,２\n高,３,４．５\n", R),
        ("s,a,b\nx,1.5,2\n\ny,3,4.5\nz,0,1\n", [*R, [0, 1]]),
        (TABLE + "\nSource: a survey\n", R),
    ],
)
def test_ordinary_tables_need_no_word(read, content, expected):
    assert read(content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected", "note", "options"),
    [
        (TABLE + "Total,4.5,6.5\n", R, "row 4 .*a total", {"cells": "A1:C3"}),
        (TABLE + "TOTAL,,6.5\n", R, "row 4 .*a total", {"cells": "A1:C3"}),
        (TABLE + "Mean,2.25,3.25\n", R, "row 4 .*a total", {"cells": "A1:C3"}),
        ("s,u,v,All\nu,1,2,3\nv,5,4,9\nAll,6,6,12\n", [[1, 2], [5, 4]], "column 4", {}),
        ("s,u,v\nu,.7,.3\nv,.4,.6\nAll,.5,.5\n", CHAIN, "row 4 .*a total", {}),
        ("age,a,b\n20,1.5,2\n30,3,4.5\nTotal,4.5,6.5\n", R, "a total", {}),
        ("s,a,b\nTotal,4.5,6.5\nx,1.5,2\ny,3,4.5\n", R, "row 2 .*a total", {}),
        (
            "s,a,b\nu,1,2\nv,2,1\nw,5,1\nx,8,4\n",
            [[1, 2], [2, 1], [5, 1], [8, 4]],
            "may be a total",
            {},
        ),
        ("s,d\nx,1\ny,3\n\nSource: bank, 2019\n", [1, 3], "row 5 .*footnote", {"cells": "A1:B3"}),
        (TABLE + "Source: bank, 2019\n", R, "row 4 .*footnote", {}),
        (TABLE + "\nBank of England report, 2019\n", R, "row 5 .*footnote", {}),
        ("s,d\nx,1\ny,3\n\nBank,2019\n", [1, 3, 2019], "may be a footnote", {"cells": "A1:B5"}),
        ("Payout,2019\nx,1\ny,3\n", [2019, 1, 3], "may be a title", {"cells": "A1:B3"}),
        ("Year,2019\n\n" + TABLE, R, "row 1 .*a title", {"cells": "A3:C5"}),
        ("s,a,b,notes\nx,1.5,2,see page 3\ny,3,4.5,\n", R, "column 4 .*notes", {"cells": "A1:C3"}),
        ("s,a,b,why\nx,1.5,2,see page 3\ny,3,4.5,as in 2019\n", R, "column 4 .*notes", {}),
        ("s,a,b\nx,1.5,2,,a guess\ny,3,4.5\n", R, "column 5 .*notes", {}),
        ("s,a,why,b\nx,1.5,guess,2\ny,3,,4.5\n", R, "column 3 .*notes", {}),
        ("a,b,s\n1.5,2,x\n3,4.5,y\n", R, "column 3 .*the labels", {"cells": "A1:C3"}),
        ("bust,boom,s\n.3,.7,boom\n.6,.4,bust\n", CHAIN, "the labels", {}),
        ("s,a,b\n,(USD),%\nx,1.5,2\ny,3,4.5\n", R, "row 2 .*units", {"header": True}),
        ("s,a,b\n-,USD,USD\nx,1.5,2\ny,3,4.5\n", R, "row 2 .*units", {}),
        ("s,a,b\n,kg,-\nx,1.5,2\ny,3,4.5\n", R, "row 2 .*units", {}),
        ("s,a,b\n,-,-\nx,1.5,2\ny,3,4.5\n", R, "row 2 .*units", {}),
        ("s,a,b\nx,about 1,2\ny,about 3,4\n", [2, 4], "'about 1' may be data", {}),
        ("s,a,b\nx,n.a.,2\ny,n.a.,4\n", [2, 4], "'n.a.' may be data", {}),
        ("d\n1.5\n2.5\n\n2019\n", [1.5, 2.5, 2019], "may be a footnote", {}),
        ("# P\n1.5 2\n3 4.5\n# R\n1.5 2\n3 4.5\n", R + R, "another table", {"cells": "A2:B6"}),
        ("1.5,2\n3,4.5\n\n1.5,2\n3,4.5\n", R + R, "row 4 .*another table", {"cells": "A1:B5"}),
        ("1.5 2\n\n3 4.5\n\n\n1.5 2\n\n3 4.5\n", R + R, "row 6 .*another table", {}),
        (",bust,boom\nbom,.3,.7\nbust,.6,.4\n", [[0.3, 0.7], [0.6, 0.4]], "only in part", {}),
        ("$10,1.5,2\n", [10, 1.5, 2], "'.10' may be a label", {"labels": False}),
        ("(1),1.5\n(2),3\n", [[-1, 1.5], [-2, 3]], "may be a label", {"labels": False}),
        ("s,a,b\nw,,\nx,1.5,2\ny,3,4.5\n", R, "row 2 .*no numbers", {}),
        ("s,u,r\nx,go,\nx,sit,1\ny,go,3\n", [1, 3], "row 2 .*no numbers", {}),
        ("1.5,2\n#7,8\n3,4.5\n", R, "row 2 .*a comment", {"cells": "A1:B3"}),
        ("s,w,a\nx,5 kg,1\ny,7 kg,3\n", [1, 3], "'5 kg' may be data", {"labels": True}),
        ("m,a,b\n2024/01,1.5,2\n2024/02,3,4.5\n", R, "as dates", {"labels": True}),
        (",u,v\nu,75,25\nv,—,100\n", [[0.75, 0.25], [0, 1]], "divided by 100", {"percent": True}),
        (",u,v\nu,.75,.25\nv,-,1\n", [[0.75, 0.25], [0, 1]], "dash", {"percent": False}),
        (",u,v\nu,75,25\nv,0,100\n", [[75, 25], [0, 100]], "as they stand", {"percent": False}),
        (
            "pay,a,b\n5,1.5,2\n10,3,4\n15,0,1\n",
            [[5, 1.5, 2], [10, 3, 4], [15, 0, 1]],
            "column 1 rises",
            {"labels": False},
        ),
    ],
)
def test_a_note_tells_what_was_done_and_an_option_settles_it(
    read, content, expected, note, options
):
    with pytest.warns(UserWarning, match=rf"data\.csv: .*{note}.*to settle it"):
        assert read(content).tolist() == expected
    if options:
        assert read(content, **options).tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("s,a,b\nx,–,1\ny,–,2\n", {}, "row 2, column 2: a dash .*percent=False"),
        ("s,a,b\nx,1,5kg\ny,2,7kg\n", {}, "row 2, column 3: '5kg'"),
        ("s,a,b\nx,1,NA\ny,2,NA\n", {}, "row 2, column 3: 'NA'"),
        ("s,a,b\nx,1,\ny,2,\n", {}, "row 2, column 3: the cell is empty"),
        (TABLE + "z\n", {}, "row 4, column 2: the cell is empty"),
        ("from,to,p\nu,v,1\nu,v,1\n", {}, "from 'u' to 'v' more than once"),
        ("from,to,p\nu,v,1\nv,,1\n", {}, "no 'to' in row 3"),
        ("from,to,p\nu,u,\nu,v,1\nv,v,1\n", {}, "row 2, column 3: the cell is empty"),
        ("from,to,p\nu,u,about 1\nv,v,1\nw,w,1\n", {}, "row 2, column 3: 'about 1'"),
        ("10%,90%\n20%,80%\n", {"percent": True}, "Drop percent=True"),
        (TABLE, {"cells": "C3:A1"}, "cells must be a range"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_cells_keeps_a_total_and_picks_one_table_of_two(read):
    assert read(TABLE + "Total,1,1\n", cells="A1:C4").tolist() == [*R, [1, 1]]
    assert read("9,9,,a,b\n9,9,,1.5,2\n,,,3,4.5\n", cells="D1:E3").tolist() == R


def test_a_state_named_all_can_be_kept(read):
    content = TABLE + "all,4.5,6.5\n"
    with pytest.warns(UserWarning, match="row 4 .*'all'.* was left out.*cells="):
        assert read(content).tolist() == R
    assert read(content, cells="A1:C4").tolist() == [*R, [4.5, 6.5]]


def test_two_blocks_in_a_sheet_get_a_note(tmp_path):
    book = openpyxl.Workbook()
    for row in (*R, [], *R):
        book.active.append(row)
    book.save(tmp_path / "two.xlsx")
    with pytest.warns(UserWarning, match="row 4 .*another table"):
        fsa.read_array(tmp_path / "two.xlsx")


def test_states_and_actions_in_the_last_columns(write):
    table = read_table(write("u,v,action,state\n.7,.3,go,u\n.4,.6,sit,u\n1,0,go,v\n"))
    assert table.rows == [("go", "u"), ("sit", "u"), ("go", "v")]
    assert table.row_names == ("action", "state")


def test_the_table_keeps_labels_and_notes(write):
    table = read_table(write("state,action,u,v\nu,go,70,30\n,sit,40,60\n"), probabilities=True)
    assert (table.rows, table.row_names) == ([("u", "go"), ("u", "sit")], ("state", "action"))
    assert table.values.tolist() == CHAIN
    assert "divided by 100" in table.notes[0]


def large(delimiter=",", mark=".", labels="s{}", size=260):
    """The lines of a table too large to be read cell by cell, and its values."""
    values = np.random.default_rng(0).normal(size=(size, size))
    values[5, 7] = -np.inf
    lines = [delimiter.join(map(str, row)).replace(".", mark) for row in values]
    if labels:
        names = [labels.format(i) for i in range(size)]
        lines = [delimiter.join(pair) for pair in zip(names, lines, strict=True)]
        lines.insert(0, delimiter.join(["state", *names]))
    assert sum(map(len, lines)) > text.LARGE_BYTES
    return lines, values


@pytest.mark.parametrize(
    ("form", "encoding"),
    [
        ({"labels": None}, "utf-8"),
        ({"labels": None, "delimiter": " "}, "utf-8"),
        ({"labels": "{}"}, "utf-8-sig"),
        ({"labels": '"état, {}"'}, "cp1252"),
        ({"delimiter": ";", "mark": ","}, "utf-8"),
        ({"delimiter": "\t"}, "utf-16"),
    ],
)
def test_large_tables(read, form, encoding):
    lines, values = large(**form)
    content = "\r\n".join(["Rewards", "", *lines, "", "Source: ours"])
    assert (read(content.encode(encoding)).numpy() == values).all()


@pytest.mark.parametrize("bad", ["", "nan", "1e999", "x", "1.5,2.5"])
def test_a_bad_cell_deep_in_a_large_table_is_found(read, bad):
    lines, _ = large(labels=None)
    cells = lines[99].split(",")
    lines[99] = ",".join([*cells[:49], bad, *cells[50:]])
    with pytest.raises(ValueError, match="column 261" if "," in bad else "row 100, column 50"):
        read("\n".join(lines))


@pytest.mark.parametrize("end", ["", "\n\nSource: ours"])
@pytest.mark.slow
def test_a_large_long_table(write, end):
    size = 40_000
    moves = [f"s{i},s{(i + 1) % size},1" for i in range(size)]
    table = read_table(write("\n".join(["from,to,probability", *moves]) + end), probabilities=True)
    assert (table.values @ np.arange(size) == np.roll(np.arange(size), -1)).all()
    assert (table.rows[:2], table.notes) == (["s0", "s1"], ())


def test_the_command_reads_percentages_and_prints_the_note(train, capsys):
    Path("P.csv").write_text(",high,low\nlow,10,90\nhigh,80,20\n")
    Path("d.csv").write_text("low,0\nhigh,1\n")
    model = "model=beliefs_files model.beliefs=[P.csv] model.dividend=d.csv model.beta=0.9"
    assert train(*model.split(), "solver=newton", "figures=false", "hydra.run.dir=run") == 0
    assert "Note: P.csv: its rows sum to 100" in capsys.readouterr().out
    discounted = 0.9 * np.array([[0.9, 0.1], [0.2, 0.8]])
    price = np.linalg.solve(np.eye(2) - discounted, discounted @ [0, 1])
    np.testing.assert_allclose(fsa.load_run("run").solution["v_newton"], price)
