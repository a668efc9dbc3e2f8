"""Spreadsheets (.xlsx, .xls and .ods), turned into the tab-separated text that the one reader reads."""

import io
import re
import zipfile
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

from vcest.io.source import require_memory
from vcest.io.tables.binary.sheet_choice import chosen_sheet
from vcest.io.tables.binary.sheet_files import (
    ZIP_MAGIC,
    CellRange,
    FailedCell,
    column_number,
    failed_cells,
    is_ods,
    ods_merges,
)
from vcest.runtime import journal
from vcest.runtime.errors import InputError, ResourceError, counted

_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_BYTES_PER_XML_BYTE = 4  # the XML itself, the library's cells, Python's, and our text
_BYTES_PER_CELL = 64  # the library and Python each hold every cell of the filled rectangle, empty or not
_EXACT_WHOLE_NUMBERS = 1e15
_MOST_FAILED = 1 << 22  # cells; an .ods file can repeat one without end
_XLSX_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,7})"[^>/]*>')


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((ZIP_MAGIC, _XLS_MAGIC))


def workbook_as_text(
    raw: bytes, path: Path, sheet: str | None, headers: Collection[str]
) -> tuple[bytes, list[FailedCell]]:
    """One sheet, whose rows are the lines of the text, and those of the text's cells that have failed."""
    try:
        rows, merges, failed = _read_sheet(raw, path, sheet, headers)
    except (InputError, ResourceError, MemoryError):
        raise
    except Exception as error:  # the libraries for zip, XML and .xls each have many kinds
        raise InputError(
            f"{path}: not a readable spreadsheet ({error}). Save it as .xlsx or CSV, and do not zip it."
        ) from None
    _fill_merged_cells(rows, merges, path)
    margin = _empty_columns_at_left(rows)
    characters = sum(len(cell) for row in rows for cell in row if isinstance(cell, str))
    require_memory(path, 3 * characters, "reading the spreadsheet")  # the lines, their join, and its UTF-8
    lines = "".join("\t".join(map(cell_text, row[margin:])) + "\n" for row in rows).encode()
    return lines, [cell._replace(column=cell.column - margin) for cell in failed]


def cell_text(value: object) -> str:
    """A value as a cell of tab-separated text."""
    if isinstance(value, float) and value.is_integer():
        # Past 15 digits a spreadsheet has rounded a whole number, and the exponent lets that be noticed.
        return str(int(value)) if abs(value) < _EXACT_WHOLE_NUMBERS else f"{value:.14E}"
    text = str(value)
    if any(mark in text for mark in '"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _read_sheet(
    raw: bytes, path: Path, name: str | None, headers: Collection[str]
) -> tuple[list[list[Any]], list[CellRange], list[FailedCell]]:
    """Its values from the cell A1 on, its merged cells, and its failed ones."""
    from python_calamine import CalamineWorkbook

    if raw.startswith(ZIP_MAGIC):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if "xl/workbook.bin" in archive.namelist():
            raise InputError(f"{path}: errors in the cells of an .xlsb file cannot be seen. Save it as .xlsx or CSV.")
        _require_memory_to_unpack(archive, path)
    sheet = chosen_sheet(CalamineWorkbook.from_filelike(io.BytesIO(raw)), path, name, headers, not is_ods(raw))
    failed = list(islice(failed_cells(raw, sheet.name), _MOST_FAILED))
    if len(failed) == _MOST_FAILED:
        raise InputError(f"{path}: {_MOST_FAILED:,} cells or more have no value. Calculate the sheet, and save it.")
    if not sheet.height:
        return [], [], failed
    last_row, last_column = sheet.end
    require_memory(path, _BYTES_PER_CELL * (last_row + 1) * (last_column + 1), "reading the spreadsheet")
    if is_ods(raw):
        merges = ods_merges(raw, sheet.name)
    else:
        corners = sheet.merged_cell_ranges
        merges = [CellRange(range(top, bottom + 1), range(left, right + 1)) for (top, left), (bottom, right) in corners]
    return sheet.to_python(skip_empty_area=False), merges, failed


def _require_memory_to_unpack(archive: zipfile.ZipFile, path: Path) -> None:
    """The library cannot be stopped once it has begun, so look first at the unpacked size and the sheets' extents."""
    parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    require_memory(path, _BYTES_PER_XML_BYTE * sum(part.file_size for part in parts), "unpacking the spreadsheet")
    for part in parts:
        if part.filename.startswith("xl/worksheets/"):
            height = 0
            columns = set()
            for cell in _XLSX_FILLED_CELL.finditer(archive.read(part)):
                columns.add(cell[1])
                height = int(cell[2])
            width = max(map(column_number, columns), default=0)
            require_memory(path, _BYTES_PER_CELL * height * width, f"a sheet of {height:,} by {width:,} cells")


def _fill_merged_cells(rows: list[list[Any]], merges: list[CellRange], path: Path) -> None:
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
