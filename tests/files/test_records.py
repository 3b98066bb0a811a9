import numpy as np
import pandas as pd
import pytest

from faithful_sa.files.records import read_records

LOG = "State,action,reward\nNA,None,1.5\nEU,go,\n\nnull,go,-2\n"


@pytest.mark.parametrize(
    ("content", "last_row"),
    [
        (LOG, 5),
        (LOG.encode("utf-16"), 5),
        (LOG.replace("\n", "\r"), 5),
        (LOG.replace(",", " , "), 5),
        (LOG.replace(",", "\t").replace("1.5", "1,5"), 5),
        (("Journal, été 2024\n\n" + LOG.replace(",", ";").replace(".", ",")).encode("cp1252"), 7),
        ("Where,,What\n" + LOG, 6),
        ("# a log\nBuses,,\n" + LOG, 7),
        (LOG.replace("go,\n", "go,NA\n").replace(",", "  "), 5),
    ],
)
def test_text_as_people_save_it(write, content, last_row):
    records = read_records(write(content))
    assert records.column("state").tolist() == ["NA", "EU", "null"]
    assert records.column("choice", "action").tolist() == ["None", "go", "go"]
    np.testing.assert_array_equal(records.numbers("reward"), [1.5, np.nan, -2])
    assert records.place(2).endswith(f"data.csv, row {last_row}")


@pytest.mark.parametrize(
    ("save", "name", "row"),
    [("to_stata", "a.dta", 2), ("to_parquet", "a.parquet", 2), ("to_excel", "a.xlsx", 3)],
)
def test_binary_files(tmp_path, save, name, row):
    frame = pd.DataFrame({"state": ["NA", "None"], "next_state": [1.5, np.nan]})
    getattr(frame, save)(tmp_path / name)
    records = read_records(tmp_path / name)
    assert records.column("state").tolist() == ["NA", "None"]
    np.testing.assert_array_equal(records.numbers("Next state"), [1.5, np.nan])
    assert records.place(1).endswith(f"row {row}")


def test_a_frame_passes_through():
    frame = pd.DataFrame({"bus": [7, 8], "state": [0, 1]}, index=[10, 20])
    assert read_records(frame).frame is frame
    assert read_records(frame, "panel").place(1) == "panel, row 20"
    assert read_records(frame.set_index("bus")).column("bus").tolist() == [7, 8]
    assert read_records(frame).find("action") is None


def test_many_rows_keep_their_numbers_and_one_type(write):
    lines = ["s,r", *(f"{i % 7},{i / 8}" for i in range(20_000)), "end,oops"]
    records = read_records(write("\n".join(lines)))
    assert records.column("s").tolist()[-3:] == ["6", "0", "end"]
    with pytest.raises(ValueError, match="row 20002, column 'r': 'oops' is not a number"):
        records.numbers("r")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("s,a\n", "no records"),
        ("1,2\n3,4\n", "no header"),
        ("s,a\n1,2\n1,2\n3,4,5\n", "more cells than the header"),
        ("s,a\n3,4,5\n1,2\n1,2\n", "more cells than the header"),
        ("s,a\n1,2\n", r"no column 'reward'. Its columns are \['s', 'a'\]"),
        ("reward,reward\n1,2\n", "more than one"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_records(write(content)).column("reward")
