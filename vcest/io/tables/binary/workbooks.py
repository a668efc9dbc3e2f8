"""Spreadsheets (.xlsx, .xls and .ods), turned into the tab-separated text that the one reader reads."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from vcest.io.source import require_memory
from vcest.runtime import journal
from vcest.runtime.errors import InputError, counted

_ZIP_MAGIC = b"PK\x03\x04"
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_BYTES_PER_XML_BYTE = 4  # the XML itself, the library's cells, Python's, and our text
_BYTES_PER_CELL = 64  # the library and Python each hold every cell of the filled rectangle, empty or not
_EXACT_WHOLE_NUMBERS = 1e15
_XLSX_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,7})"[^>/]*>')
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass(frozen=True)
class _Merge:
    """A block of merged cells. Its value is stored in its first cell alone."""

    rows: range
    columns: range


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP_MAGIC, _XLS_MAGIC))


def workbook_as_text(raw: bytes, path: Path) -> bytes:
    """The first sheet that has content. The lines of the text are the sheet's rows."""
    from python_calamine import CalamineError

    try:
        rows, merges = _read_first_sheet(raw, path)
    except (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path}: not a readable spreadsheet ({error}). Save it as .xlsx or CSV, and do not zip it."
        ) from None
    _fill_merged_cells(rows, merges, path)
    margin = _empty_columns_at_left(rows)
    characters = sum(len(cell) for row in rows for cell in row if isinstance(cell, str))
    require_memory(path, 3 * characters, "reading the spreadsheet")  # the lines, their join, and its UTF-8
    return "".join("\t".join(map(cell_text, row[margin:])) + "\n" for row in rows).encode()


def cell_text(value: object) -> str:
    """A value as a cell of tab-separated text."""
    if isinstance(value, float) and value.is_integer():
        # Past 15 digits a spreadsheet has rounded a whole number, and the exponent lets that be noticed.
        return str(int(value)) if abs(value) < _EXACT_WHOLE_NUMBERS else f"{value:.14E}"
    text = str(value)
    if any(mark in text for mark in '"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _read_first_sheet(raw: bytes, path: Path) -> tuple[list[list[Any]], list[_Merge]]:
    """The values of the first sheet with content, from its cell A1 on, and its merged cells."""
    from python_calamine import CalamineWorkbook

    if raw.startswith(_ZIP_MAGIC):
        _require_memory_to_unpack(zipfile.ZipFile(io.BytesIO(raw)), path)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    filled = [sheet for sheet in map(book.get_sheet_by_name, book.sheet_names) if sheet.height]
    if not filled:
        return [], []
    sheet = filled[0]
    if len(filled) > 1:
        journal.warn(f"{path} has {len(filled)} sheets with content; only the first, '{sheet.name}', is read.")
    last_row, last_column = sheet.end
    require_memory(path, _BYTES_PER_CELL * (last_row + 1) * (last_column + 1), "reading the spreadsheet")
    corners = sheet.merged_cell_ranges
    if corners is None:  # the library gives none for .ods
        merges = _ods_merges(raw, sheet.name)
    else:
        merges = [_Merge(range(top, bottom + 1), range(left, right + 1)) for (top, left), (bottom, right) in corners]
    return sheet.to_python(skip_empty_area=False), merges


def _require_memory_to_unpack(archive: zipfile.ZipFile, path: Path) -> None:
    """The library cannot be stopped once it has begun, so look first at the unpacked size and the sheets' extents."""
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".bin"))]
    require_memory(path, _BYTES_PER_XML_BYTE * sum(part.file_size for part in parts), "unpacking the spreadsheet")
    for part in parts:
        if part.filename.startswith("xl/worksheets/"):
            height = 0
            columns = set()
            for cell in _XLSX_FILLED_CELL.finditer(archive.read(part)):
                columns.add(cell[1])
                height = int(cell[2])
            width = max(map(_column_number, columns), default=0)
            require_memory(path, _BYTES_PER_CELL * height * width, f"a sheet of {height:,} by {width:,} cells")


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _ods_merges(raw: bytes, sheet_name: str) -> list[_Merge]:
    """The merged cells of an .ods sheet. Its XML writes equal rows, and equal cells, once with a count."""
    if not raw.startswith(_ZIP_MAGIC):
        return []
    archive = zipfile.ZipFile(io.BytesIO(raw))
    content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"-spanned" not in content:
        return []
    sheets = ElementTree.fromstring(content).iter(f"{_ODS_TABLE}table")
    rows = (
        row
        for sheet in sheets
        if sheet.get(f"{_ODS_TABLE}name") == sheet_name
        for row in sheet.iter(f"{_ODS_TABLE}table-row")
    )
    merges = []
    top = 0
    for row in rows:
        left = 0
        for cell in row:
            height = _ods_count(cell, "number-rows-spanned")
            width = _ods_count(cell, "number-columns-spanned")
            if height * width > 1:
                merges.append(_Merge(range(top, top + height), range(left, left + width)))
            left += _ods_count(cell, "number-columns-repeated")
        top += _ods_count(row, "number-rows-repeated")
    return merges


def _ods_count(element: ElementTree.Element, attribute: str) -> int:
    count = element.get(_ODS_TABLE + attribute, "")
    return int(count) if count.isdecimal() else 1


def _fill_merged_cells(rows: list[list[Any]], merges: list[_Merge], path: Path) -> None:
    """Give the value of each merged block to all its cells, as parents merged over a litter apply to all of it.

    A block with nothing beside it is a title, and a row with nothing of its own is a gap; those stay as they are.
    """
    has_content = [any(cell != "" for cell in row) for row in rows]
    filled_rows = []
    for merge in merges:
        top = merge.rows.start
        left = merge.columns.start
        if top >= len(rows) or left >= len(rows[top]):
            continue
        value = rows[top][left]
        is_title = len(merge.columns) > 1 and sum(cell != "" for cell in rows[top]) == 1
        if value == "" or is_title:
            continue
        for row in range(top, min(merge.rows.stop, len(rows))):
            if has_content[row]:
                end = min(merge.columns.stop, len(rows[row]))
                rows[row][left:end] = [value] * (end - left)
        filled_rows.append(top + 1)
    if filled_rows:
        journal.note(
            f"{path}: {counted(len(filled_rows), 'block')} of merged cells, the first in row {min(filled_rows)}; "
            "a block's value is taken for each of its cells"
        )


def _empty_columns_at_left(rows: list[list[Any]]) -> int:
    width = len(rows[0]) if rows else 0
    return next((column for column in range(width) if any(row[column] != "" for row in rows)), 0)
