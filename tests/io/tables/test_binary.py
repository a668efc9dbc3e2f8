"""Spreadsheets and Parquet files: merged cells, stored numbers, and files that expand."""

import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from vcest.io.tables.table import read_table
from vcest.runtime import memory
from vcest.runtime.errors import ResourceError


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


def test_merged_cells_of_an_open_document_sheet(tmp_path):
    def cell(value, attributes=""):
        return f'<table:table-cell office:value-type="string" {attributes}><text:p>{value}</text:p></table:table-cell>'

    rows = [
        cell("id") + cell("sire"),
        cell("a") + cell("S", 'table:number-rows-spanned="2"'),
        cell("b") + "<table:covered-table-cell/>",
    ]
    prefixes = ("office", "table", "text")
    spaces = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in prefixes)
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="one">'
            f"{body}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    assert read_table(tmp_path / "t.ods", ["sire"]).labels("sire").to_pylist() == ["S", "S"]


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
