"""What a spreadsheet's file says of a sheet, and python-calamine does not tell.

It gives an empty cell for an error such as #REF!, and for a formula that was never calculated. For .ods it gives no
merged cells either. Rows and columns count from 0.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple
from xml.etree import ElementTree

ZIP_MAGIC = b"PK\x03\x04"
NOT_CALCULATED = "a formula without a stored value"

_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|[<:]f[\s>/]""")
_CELL_NAME = re.compile(r"([A-Z]{1,3})(\d{1,7})")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_ODS_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")


class CellRange(NamedTuple):
    """A rectangle of cells."""

    rows: range
    columns: range


class FailedCell(NamedTuple):
    row: int
    column: int
    content: str  # the error as it is shown, or NOT_CALCULATED


def column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def failed_cells(raw: bytes, sheet: str) -> Iterator[FailedCell]:
    """The cells of this sheet that should have a value and have none."""
    if not raw.startswith(ZIP_MAGIC):
        return _failed_in_xls(raw, sheet)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    return _failed_in_ods(archive, sheet) if is_ods(raw) else _failed_in_xlsx(archive, sheet)


def is_ods(raw: bytes) -> bool:
    return raw.startswith(ZIP_MAGIC) and "content.xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist()


def ods_merges(raw: bytes, sheet: str) -> list[CellRange]:
    merges = []
    for block, cell in _ods_cells(zipfile.ZipFile(io.BytesIO(raw)), sheet, b"-spanned"):
        top = block.rows.start
        left = block.columns.start
        height = _ods_count(cell, "number-rows-spanned")
        width = _ods_count(cell, "number-columns-spanned")
        if height * width > 1:
            merges.append(CellRange(range(top, top + height), range(left, left + width)))
    return merges


def _failed_in_xls(raw: bytes, sheet: str) -> Iterator[FailedCell]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), on_demand=True, ragged_rows=True)
    cells = book.sheet_by_name(sheet)
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield FailedCell(row, column, xlrd.error_text_from_code.get(cells.cell_value(row, column), "#N/A"))


def _failed_in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[FailedCell]:
    """Some scripts store 0 for every formula, and ask for a calculation when the file is opened."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    xml = archive.read(_xlsx_part(archive, book, sheet))
    if not _ERROR_OR_FORMULA.search(xml):
        return
    zeros = []
    is_calculated = book.find("{*}calcPr[@fullCalcOnLoad='1']") is None
    for row, column, cell in _xlsx_cells(xml):
        if cell.get("t") == "e":
            yield FailedCell(row, column, cell.findtext("{*}v") or "#N/A")
        elif len(cell) and cell[0].tag.endswith("}f"):
            value = cell.findtext("{*}v")
            is_empty_text = value == "" and cell.get("t") == "str"
            if value == "0":
                zeros.append(FailedCell(row, column, NOT_CALCULATED))
            elif value or is_empty_text:
                is_calculated = True
            else:
                yield FailedCell(row, column, NOT_CALCULATED)
    if not is_calculated:
        yield from zeros


def _xlsx_part(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str:
    """The name of the sheet's XML in the archive."""
    entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    link = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(other.attrib["Target"] for other in links if other.get("Id") == link)
    return "xl/" + target.removeprefix("/").removeprefix("xl/")


def _xlsx_cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """A row or a cell that does not state its place follows the last."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            name = _CELL_NAME.fullmatch(cell.get("r", ""))
            column = column_number(name[1].encode()) - 1 if name else column + 1
            yield row, column, cell
        element.clear()


def _failed_in_ods(archive: zipfile.ZipFile, sheet: str) -> Iterator[FailedCell]:
    for block, cell in _ods_cells(archive, sheet, b"formula="):
        if not cell.get(f"{_ODS_TABLE}formula"):
            continue
        shown = "".join(cell.itertext()).strip()
        if _ODS_ERROR.fullmatch(shown) or not (len(cell) or cell.get(_ODS_TYPE)):
            yield from (FailedCell(*place, shown or NOT_CALCULATED) for place in product(*block))


def _ods_cells(archive: zipfile.ZipFile, sheet: str, sign: bytes) -> Iterator[tuple[CellRange, ElementTree.Element]]:
    """None unless the XML holds this ``sign``. It has equal rows, and equal cells, once with a count."""
    content = archive.read("content.xml")
    if sign not in content:
        return
    tables = ElementTree.fromstring(content).iter(f"{_ODS_TABLE}table")
    table = next(table for table in tables if table.get(f"{_ODS_TABLE}name") == sheet)
    rows = range(0)
    for row in table.iter(f"{_ODS_TABLE}table-row"):
        rows = range(rows.stop, rows.stop + _ods_count(row, "number-rows-repeated"))
        columns = range(0)
        for cell in row:
            columns = range(columns.stop, columns.stop + _ods_count(cell, "number-columns-repeated"))
            yield CellRange(rows, columns), cell


def _ods_count(element: ElementTree.Element, attribute: str) -> int:
    count = element.get(_ODS_TABLE + attribute, "")
    return int(count) if count.isdecimal() else 1
