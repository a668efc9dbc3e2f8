"""Cutting delimited text into cells. Only their positions are kept: the text is copied when a column is wanted."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.source import require_memory
from vcest.io.tables.text import Text
from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Bytes, Indices, Mask
from vcest.runtime.errors import InputError

_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH = b'\t\n\r "#'
_BYTES_PER_CELL = 16  # its start and its end
_BYTES_PER_ROW = 24  # its first cell, its width and its line


@dataclass(frozen=True)
class Cells:
    """Where the cells of a file lie in its text, for the rows that are not empty."""

    path: Path
    text: Bytes
    has_escaped_quotes: bool
    bounds: Indices  # the start and the end of each cell, in the order of the text
    first: Indices  # for each row, the number of its first cell
    widths: Indices  # for each row, how many cells it has
    lines: Indices  # for each row, the line on which it begins

    @property
    def starts(self) -> Indices:
        return self.bounds[:, 0]

    def lengths(self, numbers: Indices) -> Indices:
        return self.bounds[numbers, 1] - self.bounds[numbers, 0]

    def take(self, numbers: Indices) -> Text:
        """The text of the cells with these numbers. To Arrow, each cell and each gap after one is a string."""
        require_memory(self.path, len(numbers) * (16 + len(self.text) / max(len(self.bounds), 1)), "reading a column")
        buffers = (pa.py_buffer(self.bounds), pa.py_buffer(self.text))
        cells = pa.LargeStringArray.from_buffers(max(self.bounds.size - 1, 0), *buffers).take(2 * numbers)
        return pc.replace_substring(cells, '""', '"') if self.has_escaped_quotes else cells

    def begin_with_hash(self, numbers: Indices) -> Mask:
        first_bytes = self.text.take(self.starts[numbers], mode="clip")  # an empty last cell starts past the end
        return (first_bytes == _HASH) & (self.lengths(numbers) > 0)

    def are_quoted(self, numbers: Indices) -> Mask:
        return self.text.take(self.starts[numbers] - 1, mode="clip") == _QUOTE

    def filled(self, rows: slice | Indices, column: int) -> Mask:
        """Whether each of these rows has anything in this column or beyond."""
        widths = self.widths[rows]
        if widths.max(initial=0) <= column:
            return np.zeros(len(widths), bool)
        filled_before = np.append(0, np.cumsum(self.bounds[:, 1] > self.starts))
        first = self.first[rows]
        return filled_before[first + widths] > filled_before[first + np.minimum(column, widths)]

    def repeats_of(self, row: int) -> Indices:
        """The later rows that have its cells."""
        rows = row + 1 + np.flatnonzero(self.widths[row + 1 :] == self.widths[row])
        for column, cell in enumerate(self.take(self.first[row] + np.arange(self.widths[row]))):
            rows = rows[np.array(pc.equal(self.take(self.first[rows] + column), cell))]
            if not len(rows):
                break
        return rows

    def without_rows(self, rows: Indices) -> "Cells":
        first, widths, lines = (np.delete(values, rows) for values in (self.first, self.widths, self.lines))
        return replace(self, first=first, widths=widths, lines=lines)


def split(path: Path, raw: bytes, offset: int, first_line: int, separator: str, header_line: int) -> Cells:
    """Cut ``raw`` from ``offset`` on, where line ``first_line`` begins. A space separates by any run of blanks.

    A line that begins with # and a blank stays one cell, whatever it holds, unless it is ``header_line``.
    """
    text = np.frombuffer(raw, np.uint8)[offset:]
    most_rows, most_cells = _most_rows_and_cells(text, ord(separator))
    require_memory(path, _BYTES_PER_CELL * most_cells + _BYTES_PER_ROW * most_rows, "finding its cells")
    bounds = np.empty((most_cells, 2), np.int64)
    first = np.zeros(most_rows + 1, np.int64)
    lines = np.empty(most_rows, np.int64)
    rows = _split(text, ord(separator), first_line, header_line, bounds, first, lines)
    if rows < 0:
        raise InputError(f"{path}, line {-rows}: a quotation mark opens a cell but does not close it. Mend it.")
    count = first[rows]
    widths = np.diff(first[: rows + 1])
    has_escaped_quotes = b'"' in raw and b'""' in raw  # the search for one byte is far quicker
    return Cells(path, text, has_escaped_quotes, bounds[:count], first[:rows], widths, lines[:rows])


@kernel
def _most_rows_and_cells(text: Bytes, separator: int) -> tuple[int, int]:
    """Upper bounds on the numbers of rows and cells. The loop has no branches, so that it vectorises."""
    line_ends = 1
    cuts = 0
    for i in range(1, len(text)):
        byte = text[i]
        before = text[i - 1]
        line_ends += ((byte == _LF) & (before != _CR)) | (byte == _CR)
        if separator == _SPACE:
            cuts += ((before == _SPACE) | (before == _TAB)) & (byte != _SPACE) & (byte != _TAB)
        else:
            cuts += byte == separator
    return line_ends + 1, line_ends + cuts + 2


@kernel
def _end_of_remark(text: Bytes, start: int, separator: int) -> int:
    """The end of the line, if a run of # and a blank begin at ``start``; else -1."""
    i = start
    while i < len(text) and text[i] == _HASH:
        i += 1
    if i == len(text) or not (text[i] == _SPACE or (text[i] == _TAB and separator != _TAB)):
        return -1
    while i < len(text) and text[i] != _LF and text[i] != _CR:
        i += 1
    return i


@kernel
def _split(
    source: Bytes, separator: int, line: int, header_line: int, bounds: Indices, first: Indices, lines: Indices
) -> int:
    """Fill the three arrays. Returns the number of rows, or minus the line of a quote that is not closed."""
    text = at(source, 0)
    size = len(source)
    blanks_separate = separator == _SPACE
    tabs_pad = separator != _TAB
    i = 0
    rows = 0
    cells = 0
    while i < size:
        row_line = line
        row_bytes = 0
        while True:
            # Pass over the padding before the cell.
            while i < size and (text[i] == _SPACE or (tabs_pad and text[i] == _TAB)):
                i += 1
            if blanks_separate and (i == size or text[i] == _LF or text[i] == _CR):
                break
            start = i
            closing_quote = -1
            if i < size and text[i] == _HASH and cells == first[rows] and line != header_line:
                i = max(i, _end_of_remark(source, i, separator))
            elif i < size and text[i] == _QUOTE:
                i += 1
                start = i
                while closing_quote < 0:
                    if i >= size:
                        return -row_line
                    if text[i] == _QUOTE:
                        if i + 1 < size and text[i + 1] == _QUOTE:
                            i += 1
                        else:
                            closing_quote = i
                    elif text[i] == _LF:
                        line += 1
                    i += 1
            # Go on to the separator. Only padding may follow a closing quote.
            while i < size:
                byte = text[i]
                if byte == separator or byte == _LF or byte == _CR or (blanks_separate and byte == _TAB):
                    break
                if closing_quote >= 0 and byte > _SPACE:
                    return -row_line
                i += 1
            end = i if closing_quote < 0 else closing_quote
            while start < end and text[end - 1] <= _SPACE:
                end -= 1
            while start < end and text[start] <= _SPACE:
                start += 1
            bounds[cells, 0] = start
            bounds[cells, 1] = end
            cells += 1
            row_bytes += end - start
            if i == size or text[i] == _LF or text[i] == _CR:
                break
            i += 1
        if row_bytes:
            lines[rows] = row_line
            rows += 1
            first[rows] = cells
        cells = first[rows]  # the cells of an empty row are overwritten
        if i + 1 < size and text[i] == _CR and text[i + 1] == _LF:
            i += 1
        i += 1
        line += 1
    return rows
