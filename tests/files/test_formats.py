import datetime
import struct

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlsxwriter

import faithful_sa as fsa
from faithful_sa.files.arrays import read_table

P = [[0.75, 0.25], [0.5, 0.5]]
SWAPPED = pd.DataFrame([[0.25, 0.75], [0.5, 0.5]], index=["u", "v"], columns=["v", "u"])


@pytest.mark.parametrize("save", ["to_stata", "to_parquet", "to_excel"])
def test_what_pandas_saves(tmp_path, save):
    path = tmp_path / {"to_stata": "a.dta", "to_parquet": "a.parquet", "to_excel": "a.xlsx"}[save]
    long = SWAPPED.stack().rename_axis(["origin", "destination"]).reset_index(name="p")
    wide = np.random.default_rng(0).random((3, 12))
    for frame, expected in (
        (SWAPPED, P),
        (long.set_index("origin"), P),
        (pd.DataFrame(wide, index=[*"abc"]).add_prefix("x"), wide),
    ):
        getattr(frame, save)(path)
        np.testing.assert_allclose(fsa.read_array(path), expected, rtol=1e-15)
    getattr(SWAPPED.replace(0.75, np.nan), save)(path)
    with pytest.raises(ValueError, match="column 3: the cell is empty"):
        fsa.read_array(path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match=r"damaged|cannot read"):
        fsa.read_array(path)


def test_parquet_without_an_engine(tmp_path, monkeypatch):
    def no_engine(path):
        raise ImportError

    SWAPPED.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(pd, "read_parquet", no_engine)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        fsa.read_array(tmp_path / "a.parquet")


def test_matrix_market(tmp_path):
    scipy.io.mmwrite(tmp_path / "s.mtx", scipy.sparse.coo_array(P))
    scipy.io.mmwrite(tmp_path / "d.mtx", np.array(P))
    assert fsa.read_array(tmp_path / "s.mtx").toarray().tolist() == P
    assert fsa.read_array(tmp_path / "d.mtx").tolist() == P


def test_matlab_and_octave_text(tmp_path):
    path = tmp_path / "a.mat"
    np.savetxt(path, P, "%16.7e")
    assert fsa.read_array(path).tolist() == P
    path.write_text(
        "# name: beta\n# type: scalar\n0.9\n\n\n"
        "# name: P\n# type: matrix\n# rows: 2\n# columns: 2\n 0.75 0.25\n 0.5 0.5\n\n\n"
        "# name: S\n# type: sparse matrix\n# nnz: 1\n1 1 5\n"
    )
    assert fsa.read_array(path, name="P").tolist() == P
    with pytest.raises(ValueError, match="name= one of 'beta', 'P', 'S'"):
        fsa.read_array(path)
    with pytest.raises(ValueError, match="'S' is no plain matrix"):
        fsa.read_array(path, name="S")


def matlab_object(name, kind):
    """A variable of the opaque class 17, as MATLAB saves a string or a table."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + b"\0" * (-len(data) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"")
    handle += element(6, struct.pack("<I", 0xDD000000))
    names = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, flags(17) + names + element(14, handle))


def test_a_mat_file_that_also_holds_text_and_objects(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"P": P, "title": "beliefs"})
    saved = path.read_bytes()
    path.write_bytes(saved[:128] + matlab_object(b"names", b"string") + saved[128:])
    with pytest.warns(UserWarning, match="only 'P' is a matrix"):
        assert fsa.read_array(path).tolist() == P
    assert fsa.read_array(path, name="P").tolist() == P
    with pytest.raises(ValueError, match="'title' is a MATLAB char"):
        fsa.read_array(path, name="title")


def test_formulas_that_xlsxwriter_did_not_calculate(tmp_path):
    def saved(*results):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column("A1", [0.75, 0.5])
            for i, result in enumerate(results):
                sheet.write_formula(i, 1, f"=1-A{i + 1}", None, result)
        return tmp_path / "a.xlsx"

    assert fsa.read_array(saved(0.25, 0.5)).tolist() == P
    with pytest.raises(ValueError, match=r"row 1, column 2: '=1-A1 .*never calculated"):
        fsa.read_array(saved(0, 0))
    with pytest.warns(UserWarning, match="row 2, column 2 is a formula that gives 0"):
        fsa.read_array(saved(0.25, 0))


@pytest.fixture
def book():
    return openpyxl.Workbook()


def read_book(book, rows, folder):
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            if value is not None:
                book.active.cell(i, j, value)
    book.save(folder / "a.xlsx")
    return read_table(folder / "a.xlsx")


def test_a_far_formatted_cell_and_a_sheet_of_prose(book, tmp_path):
    book.active["XFD1000000"].number_format = "0.00"
    book.create_sheet("About").append(["Made from the survey of 2019"])
    table = read_book(book, P, tmp_path)
    assert table.values.tolist() == P
    assert "only the sheet 'Sheet' has numbers" in table.notes[0]


def test_dates_as_labels(book, tmp_path):
    rows = [[datetime.date(2024, month, 1), *row] for month, row in enumerate(P, 1)]
    table = read_book(book, rows, tmp_path)
    assert (table.values.tolist(), table.rows) == (P, ["2024-01-01", "2024-02-01"])


def test_merged_cells_repeat_a_label_and_never_a_number(book, tmp_path):
    book.active.merge_cells("A2:A3")
    rows = [["state", "action", "u", "v"], [1, "go", *P[0]], [None, "sit", *P[1]]]
    assert read_book(book, rows, tmp_path).rows == [("1", "go"), ("1", "sit")]
    column = openpyxl.Workbook()
    column.active.merge_cells("A2:A3")
    for rows in ([[1.5], [2.5]], [[1.5], [2.5], [None], [4.5]]):
        with pytest.raises(ValueError, match="row 3, column 1: the cell is merged"):
            read_book(column, rows, tmp_path)
