"""Spreadsheets and Parquet files: merged cells, stored numbers, and files that expand."""

import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from vcest.io.tables.table import read_table
from vcest.runtime import journal, memory
from vcest.runtime.errors import InputError, ResourceError


def save_sheet(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_merged_cells_apply_to_all_their_rows(tmp_path):
    rows = [[None, "Litters"], [None, "id", "sire"], [], [None, "a", "S"], [None, "b"], [None, "c"]]
    table = read_table(save_sheet(tmp_path / "t.xlsx", rows, ["B1:C1", "B2:B3", "C2:C3", "C4:C5"]), ["id", "sire"])
    assert table.labels("id").to_pylist() == ["a", "b", "c"]
    assert table.labels("sire").to_pylist() == ["S", "S", ""]


def ods_cell(value, attributes=""):
    return f'<table:table-cell office:value-type="string" {attributes}><text:p>{value}</text:p></table:table-cell>'


def save_ods(path, rows):
    prefixes = ("office", "table", "text")
    spaces = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in prefixes)
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="one">'
            f"{body}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return path


def test_merged_cells_of_an_open_document_sheet(tmp_path):
    rows = [
        ods_cell("id") + ods_cell("sire"),
        ods_cell("a") + ods_cell("S", 'table:number-rows-spanned="2"'),
        ods_cell("b") + "<table:covered-table-cell/>",
    ]
    assert read_table(save_ods(tmp_path / "t.ods", rows), ["sire"]).labels("sire").to_pylist() == ["S", "S"]


def allowing(name):
    return journal.recording(journal.Journal(allowed=frozenset([name])))


def save_book(path, sheets, hidden=()):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


FIRST = [["Lambs"], ["id", "y"], ["a", 1]]


@pytest.mark.parametrize("second", [[["id", "y"], ["b", 2]], [["2021"], ["Y", "note", "ID"], [2, "", "b"]], [["b", 2]]])
def test_another_sheet_with_the_same_columns_is_refused(tmp_path, second):
    path = save_book(tmp_path / "t.xlsx", {"2020": FIRST, "2021": second})
    with pytest.raises(InputError, match=r"the sheet '2020' has the same columns as 2021.*'sheet: 2020'"):
        read_table(path, ["id", "y"])
    assert read_table(path, ["id", "y"], sheet="2020").numbers("y").tolist() == [1]
    with allowing("other_sheets"):
        assert read_table(path, ["id", "y"]).numbers("y").tolist() == [1]


def test_sheets_without_headers_are_alike_by_their_width(tmp_path):
    path = save_book(tmp_path / "t.xlsx", {"one": [["a", "S"]], "notes": [["text"]], "two": [["b", "S"]]})
    with pytest.raises(InputError, match=r"the same columns as two\."):
        read_table(path, ["2"], header=False)


def test_hidden_sheets_and_other_tables_are_passed_over(tmp_path):
    sheets = {"old": [["id", "y"], ["a", 9]], "new": FIRST, "pedigree": [["id", "sire"], ["a", 7]]}
    path = save_book(tmp_path / "t.xlsx", sheets, hidden=["old"])
    assert read_table(path, ["id", "y"]).numbers("y").tolist() == [1]
    assert read_table(path, ["id", "y"], sheet="old").numbers("y").tolist() == [9]
    with pytest.raises(InputError, match=r"there is no sheet 'pedigre'\. Did you mean 'pedigree'"):
        read_table(path, ["id"], sheet="pedigre")
    with pytest.raises(InputError, match=r"no visible sheet has content.*'sheet: old'"):
        read_table(save_book(path, {"old": FIRST}, hidden=["old"]), ["id"])
    path.write_text("id,y\na,1\n")
    with pytest.raises(InputError, match="is no spreadsheet, so it has no sheet 'new'"):
        read_table(path, ["id"], sheet="new")


def with_failed_cell(path, kind):
    """The columns id and y, with the rows (a, 1) and (b, failed)."""
    if kind in ("#REF!", "=1+1"):
        return save_sheet(path, [[None, "id", "y"], [None, "a", 1], [None, "b", kind]])
    if kind == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("one")
        for row, column, value in [(0, 0, "id"), (0, 1, "y"), (1, 0, "a"), (1, 1, 1), (2, 0, "b")]:
            sheet.write(row, column, value)
        sheet.row(2).set_cell_error(1, "#REF!")
        book.save(path)
        return path
    failed = ods_cell("#REF!", 'office:string-value="" table:formula="of:=[.#REF!]"')
    if kind == "ods formula":
        failed = '<table:table-cell table:formula="of:=1+1"/>'
    return save_ods(path, [ods_cell("id") + ods_cell("y"), ods_cell("a") + ods_cell(1), ods_cell("b") + failed])


@pytest.mark.parametrize("kind", ["#REF!", "=1+1", "xls", "ods error", "ods formula"])
def test_a_failed_cell_is_refused_in_a_column_that_is_used(tmp_path, kind):
    table = read_table(with_failed_cell(tmp_path / "t", kind), ["id", "y"])
    assert table.labels("id").to_pylist() == ["a", "b"]
    content = "a formula without a stored value" if kind in ("=1+1", "ods formula") else "#REF!"
    for read in (table.labels, table.numbers):
        with pytest.raises(InputError, match=f"line 3, column y: the cell holds {content}"):
            read("y")
    with allowing("error_cells"):
        assert table.labels("y").to_pylist() == ["1", ""]


def test_a_row_of_errors_is_not_empty_and_an_error_may_be_a_missing_code(tmp_path):
    table = read_table(save_sheet(tmp_path / "t.xlsx", [["id", "y"], ["#N/A", "#N/A"], ["a", 1]]), ["y"])
    with pytest.raises(InputError, match="line 2, column id: the cell holds #N/A"):
        table.labels("id")
    assert table.numbers("y", ["", "#N/A"]).tolist() == [1]


@pytest.mark.parametrize(
    ("stored", "cells"),
    [(["0", "0"], None), (["0", "2"], ["0", "2"]), (["", "2"], ["", "2"])],
    ids=["zeros from a script", "a true zero", "empty text"],
)
def test_the_stored_values_of_formulas(tmp_path, stored, cells):
    blank = zipfile.ZipFile(save_sheet(tmp_path / "blank.xlsx", [["id", "y"], ["a", "=1"], ["b", "=2"]]))
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as archive:
        for name in blank.namelist():
            xml = blank.read(name).decode()
            for number, value in enumerate(stored, 1):
                kind = "" if value else ' t="str"'
                xml = re.sub(f"><f>{number}</f>.*?</c>", f"{kind}><f>{number}</f><v>{value}</v></c>", xml)
            archive.writestr(name, xml)
    table = read_table(tmp_path / "t.xlsx", ["y"])
    if cells:
        assert table.labels("y").to_pylist() == cells
    else:
        with pytest.raises(InputError, match="a formula without a stored value, so 2 values"):
            table.labels("y")


def test_a_stored_number_never_has_a_thousands_point(tmp_path):
    table = read_table(save_sheet(tmp_path / "t.xlsx", [["y", "z"], [1.125, "4,1"]]), ["y"])
    assert table.numbers("y").tolist() == table.numbers("y", decimal=",").tolist() == [1.125]


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        (pa.array([12.0, np.nan, None, 0.5, 1e12]), ["12", "", "", "0.5", "1000000000000"]),
        (pa.array([12.0, np.nan, 0.1], pa.float32()), ["12", "", "0.1"]),
        (pa.array([Decimal(120), Decimal(0), Decimal("1.5"), None], pa.decimal128(20, 10)), ["120", "0", "1.5", ""]),
        (pa.array([Decimal(100)], pa.decimal128(20, 0)), ["100"]),
        (pa.array(["# 1", None, 'a"b']).dictionary_encode(), ["# 1", "", 'a"b']),
    ],
)
def test_parquet_types(tmp_path, column, cells):
    pq.write_table(pa.table({"x": column, "row": np.arange(len(column))}), tmp_path / "t")
    assert read_table(tmp_path / "t", ["x"]).labels("x").to_pylist() == cells


@pytest.fixture
def little_memory(monkeypatch):
    limit = memory.in_use() + 200 * 2**20
    monkeypatch.setattr(memory, "limit", lambda: limit)


def test_a_sheet_with_a_far_cell_stops_at_the_memory_limit(tmp_path, little_memory):
    book = openpyxl.Workbook()
    book.active["A1"] = "y"
    book.active["ZZ100000"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ResourceError, match="a sheet of 100,000 by 702 cells"):
        read_table(tmp_path / "t.xlsx", ["y"])


def test_parquet_that_expands_stops_at_the_memory_limit(tmp_path, little_memory):
    column = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"y": column}), tmp_path / "t", store_schema=False, write_statistics=False)
    with pytest.raises(ResourceError, match="unpacking the Parquet file"):
        read_table(tmp_path / "t", ["y"])
