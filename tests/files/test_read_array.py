import datetime
import pickle

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import faithful_sa as fsa
from tests.problems import close

MATRIX = [[0.5, 0.25, 0.25], [0, 1, 0], [0.125, 0.375, 0.5]]
CLEAN = "0.5,0.25,0.25\n0,1,0\n0.125,0.375,0.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(header, labels, text=CLEAN, delimiter=","):
    lines = [
        f"{label}{delimiter}{line}" for label, line in zip(labels, text.splitlines(), strict=True)
    ]
    return "\n".join([header, *lines])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", " ", "   ", ", ", " | ")),
        *(GERMAN.replace(";", mark) for mark in (";", "\t", " ")),
        "sep=;\n" + GERMAN,
        '"0,5","0,25","0,25"\n"0","1","0"\n"0,125","0,375","0,5"',
        "1/2,25%,2.5e-1\n0,100 %,0/3\n1/8,.375,5D-1",
        "# made by savetxt\n" + CLEAN,
        "low,mid,high\n" + CLEAN,
        "Beliefs of agent 1, as of 2024, final\n\nlow,mid,high\n"
        + CLEAN
        + "\nSource: our survey\n",
        "Transition matrix\n" + CLEAN.replace(",", " "),
        "0,1,2\n" + CLEAN,
        "Agent 1\n" + CLEAN.replace(",", " "),
        labelled("age,none,some,all", ["none", "some", "all"]),
        labelled("state,action,0,1,2", ["0,0", "0,1", "1,0"]),
        labelled(",0,1,2", "012"),
        labelled(",a,b,c", "012"),
        labelled("state,0,1,2", "012"),
        labelled("when,a,b,c", "012"),
        labelled("", "012"),
        labelled("", "abc"),
        labelled("", ["from low", "from mid", "from high"]),
        labelled(",-0.5,0,0.5", ["-0.5", "0", "0.5"]),
        labelled('"a" "b" "c"', ['"1"', '"2"', '"3"'], CLEAN.replace(",", " "), " "),
        labelled("  0 1 2", "012", CLEAN.replace(",", " "), " "),
        labelled(
            "Übergänge;;;\n;früh;spät;groß", ["früh", "spät, aber", "groß"], GERMAN, ";"
        ).encode("cp1252"),
        labelled(",рост,спад,пик", ["рост", "спад", "пик"]).encode("cp1251"),
    ],
)
def test_a_file_as_people_save_it(read, content):
    assert read(content).tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1\n", [0, 1]),
        ("0\n1\n", [0, 1]),
        ("Dividends 2024\n1.5\n2\n", [1.5, 2]),
        ('"V1"\n"1" 5\n"2" 7.5\n"3" 9\n', [5, 7.5, 9]),
        ("d\n1.5\n−2\n-inf\n", [1.5, -2, -np.inf]),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5]),
        ("0\n1.0\n2.5\n", [1, 2.5]),
        ("state,d\n0,0\n1,1\n", [0, 1]),
        ("low,0\nhigh,1\n", [0, 1]),
        ("0,05\n1,5\n", [0.05, 1.5]),
        ("1.234,5;2\n", [1234.5, 2]),
        ('"1,234.5",(2)\n', [1234.5, -2]),
        ("0,1\n0.5,0.5\n", [[0, 1], [0.5, 0.5]]),
        ("wait,cut\n0,0\n0,1\n4,2\n", [[0, 0], [0, 1], [4, 2]]),
    ],
)
def test_vectors_and_small_tables(read, content, expected):
    assert read(content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2\n3,\n", "row 2, column 2: the cell is empty"),
        ("1.5,2,3\n4,5\n", "row 2, column 3: the cell is empty"),
        (",0.5\n0.5,0.5\n", "row 1, column 1: the cell is empty"),
        ("a,b\n\n1.5,x\n3,4\n", "row 3, column 2: 'x' is not a number"),
        ("abc,0.5\n0.5,0.5\n", "row 1, column 1: 'abc'"),
        ("a,b,c\n1.5,2,\n3,4,\n", "row 2, column 3: the cell is empty"),
        ("#N/A\n1.5\n", "row 1, column 1: '#N/A'"),
        ("NaN\n1.5\n", "row 1, column 1: 'NaN'"),
        ("1.2.3\n1.5\n", "row 1, column 1"),
        ('d\n1.5\n""\n2\n', "row 3, column 1"),
        ("1/0,1.5\n", "row 1, column 1: '1/0'"),
        ("0,5;0.5\n", "decimal comma, but row 1, column 2"),
        ("1.234;2\n", "'1.234' is ambiguous"),
        ("1,234\t2\n", "'1,234' is ambiguous"),
        ("0,5\n0,25\n", "may be two numbers"),
        ("0,5.5\n1,2.5\n2,0.5\n", "column 1 counts in steps of 1"),
        ("", "no numbers"),
        ("price,qty\n$1.50,3\n€2.50,4\n", "row 3, column 1: .*one currency"),
        ("x\nNone\n2.5\n", "row 2, column 1"),
        ("%%MatrixMarket matrix\n2 2 1\n1 1 1.0\n", "MatrixMarket header"),
        (b"\x00\x01\x02binary\x03\x04\x05", "not text"),
        (pickle.dumps([1.0]), "not supported"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_never_a_silent_misread(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("0,5\n0,25\n", decimal=",").tolist() == [0.5, 0.25]
    assert read("0,5\n0,25\n", decimal=".").tolist() == [[0, 5], [0, 25]]
    assert read("0,5.5\n1,2.5\n2,0.5\n", labels=True).tolist() == [5.5, 2.5, 0.5]
    assert read("2020,2021\n1.5,2\n", header=True).tolist() == [1.5, 2]
    with pytest.warns(UserWarning, match="read as two"):
        assert read("1,2\n3,4\n").tolist() == [[1, 2], [3, 4]]


def test_binary_formats(tmp_path):
    sparse = scipy.sparse.csr_array(MATRIX)
    np.save(tmp_path / "a.npy", np.asfortranarray(MATRIX).astype(">f4"))
    np.savez_compressed(tmp_path / "a.npz", P=MATRIX, d=[[1], [2]])
    scipy.sparse.save_npz(tmp_path / "s.npz", sparse)
    scipy.io.savemat(tmp_path / "a.mat", {"P": MATRIX, "S": sparse, "d": [1, 2]})
    assert fsa.read_array(tmp_path / "a.npy").tolist() == MATRIX
    for file in ("a.npz", "a.mat"):
        assert fsa.read_array(tmp_path / file, name="P").tolist() == MATRIX
        assert fsa.read_array(tmp_path / file, name="d").tolist() == [1, 2]
        with pytest.raises(ValueError, match=r"name= one of 'P',.* 'd'"):
            fsa.read_array(tmp_path / file)
    close(fsa.read_array(tmp_path / "s.npz").toarray(), MATRIX, 0)
    close(fsa.read_array(tmp_path / "a.mat", name="S").toarray(), MATRIX, 0)


def test_pickles_nan_truncation_and_size_are_refused(tmp_path, monkeypatch):
    np.save(tmp_path / "o.npy", np.array([{}]))
    np.savez(tmp_path / "o.npz", np.array([{}]))
    np.save(tmp_path / "n.npy", [[1, np.nan]])
    np.savez_compressed(tmp_path / "big.npz", np.zeros((1000, 1000), np.int8))
    scipy.io.savemat(tmp_path / "cut.mat", {"P": MATRIX})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "cut.mat").read_bytes()[:-20])
    monkeypatch.setenv("FAITHFUL_SA_MEMORY_LIMIT_GB", "0.001")
    messages = {
        "o.npy": "pickled",
        "o.npz": "pickled",
        "n.npy": "row 1, column 2: NaN",
        "big.npz": "0.008 GB",
        "cut.mat": "damaged",
        "absent.csv": "not a file",
    }
    for file, message in messages.items():
        with pytest.raises(ValueError, match=f"{file}.*{message}"):
            fsa.read_array(tmp_path / file)


def test_xlsx(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in (
        ["Beliefs"],
        [],
        [None, None, 0, 1, 2],
        *([None, i, *r] for i, r in enumerate(MATRIX)),
    ):
        book.active.append(row)
    book.active["C4"] = "1/2"
    book.create_sheet("empty")
    book.save(path)
    assert fsa.read_array(path).tolist() == MATRIX
    for value, cause in (
        (datetime.date(2024, 1, 3), "a date"),
        ("=1/3", "never calculated"),
        (None, "empty"),
    ):
        book.active["D5"] = value
        book.save(path)
        with pytest.raises(ValueError, match=f"row 5, column 4: .*{cause}"):
            fsa.read_array(path)


@pytest.mark.parametrize(
    "content",
    [
        "mileage,a\n0,1.5\n5000,3.5\n10000,5.5\n",
        "regime,0.9,1.1\nlo,1.5,2.5\nmid,3.5,4.5\nhi,5.5,6.5\n",
        "0\n5\n7\n9\n",
        "a,b,c\nlow,soon,later\nmid,1.5,2\nhi,3,4\n",
    ],
)
def test_the_likelier_of_two_readings_comes_with_a_warning(read, content):
    with pytest.warns(UserWarning, match=r"data\.csv.*to settle it"):
        read(content)
