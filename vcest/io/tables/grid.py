"""A file as rows of cells, each row with its line number."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from vcest.io.source import as_utf8, read_bytes
from vcest.io.tables.binary.parquet import is_parquet, parquet_as_text
from vcest.io.tables.binary.sheet_files import NOT_CALCULATED, FailedCell
from vcest.io.tables.binary.workbooks import is_workbook, workbook_as_text
from vcest.io.tables.cells import split
from vcest.io.tables.layout import Head
from vcest.io.tables.remarks import SPREADSHEET_ERROR, without_remarks
from vcest.io.tables.text import Text, matches
from vcest.runtime import findings
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted
from vcest.runtime.finding import Finding

MAX_LINE = 1 << 26
_LINE_END = re.compile(rb"\r\n|\n|\r")
_EXCEL_HINT = re.compile(rb'"?sep=([,;|\t])"?(?=[\r\n])')


class Grid:
    """The rows of delimited text, a spreadsheet or a Parquet file that are neither empty nor remarks.

    ``names`` are likely headers, which help to tell the separator. ``skip`` passes over that many first lines.
    Unless ``headed``, the file is known to have no header, so a first line that begins with # is not taken for one.
    ``sheet`` names one of a spreadsheet's.
    """

    def __init__(
        self,
        path: Path,
        names: Collection[str] = (),
        separator: str | None = None,
        skip: int = 0,
        headed: bool = True,
        sheet: str | None = None,
    ) -> None:
        self.path = path
        self.first_line = skip + 1
        self._failed: list[FailedCell] = []
        raw = read_bytes(path)
        from_parquet = is_parquet(raw)
        self.is_typed = from_parquet or is_workbook(raw)  # its numbers were stored as numbers, and have points
        if is_workbook(raw):
            raw, self._failed = workbook_as_text(raw, path, sheet, names)
        elif sheet is not None:
            raise InputError(f"{path} is no spreadsheet, so it has no sheet '{sheet}'. Remove the key 'sheet'.")
        else:
            raw = parquet_as_text(raw, path) if from_parquet else as_utf8(raw, path)
        if self.is_typed:
            separator = "\t"
        _refuse_long_lines(raw, path)

        offset = _start_of_line(raw, skip)
        hint = _EXCEL_HINT.match(raw, offset)
        if hint:
            offset = hint.end()
            separator = separator or hint[1].decode()
        self._may_have_remarks = not from_parquet and raw.find(b"#", offset) >= 0
        head = Head(raw, offset, skip + 1, names)
        self.separator = separator or head.separator()
        header_line = head.commented_header(self.separator) if headed else 0

        self._cells = split(path, raw, offset, skip + 1, self.separator, header_line)
        if self._may_have_remarks:
            self._cells = without_remarks(self._cells, self.separator, header_line, self.is_typed)
        if not len(self):
            self.require_values(self.first_line)
            raise InputError(f"{path}: the file is empty. Check that it was written in full.")

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def lines(self) -> Indices:
        """The line of the file on which each row begins, from 1."""
        return self._cells.lines

    @property
    def widths(self) -> Indices:
        """The number of cells in each row."""
        return self._cells.widths

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        return list(self._cells.take(self._cells.first[row] + np.arange(self.widths[row])).to_pylist())

    def cells(self, rows: slice | Indices, columns: int | Indices) -> Text:
        """The text of these columns, row by row. Each row must have them."""
        return self._cells.take(np.add.outer(self._cells.first[rows], columns).ravel())

    def require_values(
        self, first_line: int, column: int | None = None, name: str | None = None, missing: Collection[str] = ()
    ) -> None:
        """Refuse a spreadsheet's errors and uncalculated formulas from this line on, in one column or in all.

        They read as empty cells, which is right for an error that is among the ``missing`` codes.
        """
        failed = [
            cell
            for cell in self._failed
            if column in (None, cell.column) and cell.row + 1 >= first_line and cell.content not in missing
        ]
        if not failed:
            return
        first = failed[0]
        problem = (
            f"{self.path}, line {first.row + 1}, column {name or first.column + 1}: the cell holds {first.content}, "
            f"so {counted(len(failed), 'value')} would be lost."
        )
        remedy = "Correct the formulas, and leave a cell empty if it has no value."
        if first.content == NOT_CALCULATED:
            remedy = "Open the file in a spreadsheet program and save it, or have the script write values."
        lines = [cell.row + 1 for cell in failed]
        contents = [cell.content for cell in failed]
        findings.refuse(Finding("error_cells", problem, remedy, self.path, name, lines, values=contents))

    def filled(self, rows: slice | Indices, column: int) -> Mask:
        """Whether each row has anything in this column or beyond."""
        return self._cells.filled(rows, column)

    def is_quoted(self, row: int, column: int) -> bool:
        return bool(self._cells.are_quoted(self._cells.first[row : row + 1] + column)[0])

    def rows_beginning_with_hash(self) -> Indices:
        """The rows that were kept although a # begins them: the header, IDs, or lines meant to be left out."""
        if not self._may_have_remarks:
            return np.empty(0, np.int64)
        rows = np.flatnonzero(self._cells.begin_with_hash(self._cells.first))
        return rows[~matches(self.cells(rows, 0), SPREADSHEET_ERROR)]

    def repeats_of(self, row: int) -> Indices:
        """The later rows whose cells are those of this row."""
        return self._cells.repeats_of(row)

    def drop_rows(self, rows: Indices) -> None:
        self._cells = self._cells.without_rows(rows)


def _start_of_line(raw: bytes, lines_before: int) -> int:
    offset = 0
    for _ in range(lines_before):
        line_end = _LINE_END.search(raw, offset)
        if not line_end:
            return len(raw)
        offset = line_end.end()
    return offset


def _refuse_long_lines(raw: bytes, path: Path) -> None:
    start = 0
    while len(raw) - start > MAX_LINE:
        end = max(raw.rfind(mark, start, start + MAX_LINE + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            line = 1 + raw.count(b"\n", 0, start)
            raise InputError(
                f"{path}, line {line}: longer than {MAX_LINE:,} bytes. Check the line ends, or use a binary format."
            )
        start = end + 1
