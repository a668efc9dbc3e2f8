"""Delimited text cut into rows of cells, each row with its line number."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.source import as_utf8, read_bytes
from vcest.io.tables.sheets import as_text
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError
from vcest.runtime.jit import at, kernel

_TAB, _LF, _CR, _SPACE, _QUOTE = b'\t\n\r "'
_SEPARATORS = "\t;,| "  # the first wins a tie; a space stands for any run of blanks
_SAMPLE = 60
MAX_LINE = 1 << 26


class Grid:
    """The rows of a file that are not empty. ``names`` are likely headers, which help to tell the separator."""

    def __init__(self, path: Path, names: Collection[str] = (), separator: str | None = None, skip: int = 0) -> None:
        raw = read_bytes(path)
        sheet = as_text(raw, path)
        raw, separator = (as_utf8(raw, path), separator) if sheet is None else (sheet, "\t")
        if skip:
            raw = b"\n" * skip + b"".join(re.split(rb"\r\n|\n|\r", raw, maxsplit=skip)[skip:])
        if named := re.match(rb'"?sep=([,;|\t])"?(?=[\r\n])', raw):  # Excel's hint
            raw, separator = raw[named.end() :], named[1].decode()
        _refuse_long_lines(raw, path)
        self.path, self.separator = path, separator or _separator(raw, names)
        self._text = np.frombuffer(raw, np.uint8)
        self._quoted = b'""' in raw
        rows, cells = _bounds(self._text, ord(self.separator))
        self._starts, self._lengths = np.empty(cells, np.int64), np.empty(cells, np.int32)
        first, lines = np.zeros(rows + 1, np.int64), np.empty(rows, np.int64)
        rows = _split(self._text, ord(self.separator), self._starts, self._lengths, first, lines)
        if rows < 0:
            raise InputError(f"{path}, line {-rows}: a quotation mark opens a cell but does not close it. Mend it.")
        if rows == 0:
            raise InputError(f"{path}: the file is empty. Check that it was written in full.")
        self._first, self.lines, self.widths = first[:rows], lines[:rows], np.diff(first[: rows + 1])

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        return list(self.cells(slice(row, row + 1), np.arange(self.widths[row])).to_pylist())

    def filled(self, rows: slice, column: int) -> Array:
        """Whether each row has anything in this column or beyond."""
        if self.widths[rows].max(initial=0) <= column:
            return np.zeros(len(self.widths[rows]), bool)
        first, last = self._first[rows], self._first[rows] + self.widths[rows]
        count = np.concatenate([[0], np.cumsum(self._lengths[: last[-1]] > 0)])
        return count[last] > count[np.minimum(first + column, last)]

    def cells(self, rows: slice, columns: int | Array) -> pa.Array:
        """The text of these columns, row by row. Each row must have them."""
        chosen = np.add.outer(self._first[rows], columns).ravel()
        offsets = np.zeros(len(chosen) + 1, np.int64)
        np.cumsum(self._lengths[chosen], out=offsets[1:])
        packed = np.empty(offsets[-1], np.uint8)
        _copy(self._text, self._starts, chosen, offsets, packed)
        cells = pa.LargeStringArray.from_buffers(len(chosen), pa.py_buffer(offsets), pa.py_buffer(packed))
        return pc.replace_substring(cells, '""', '"') if self._quoted else cells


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


def _separator(raw: bytes, names: Collection[str]) -> str:
    """The separator that reveals the most expected headers, and then cuts the most rows alike."""
    head = raw[: 1 << 21].decode(errors="ignore")
    lines = [line for line in re.split("[\r\n]+", head, maxsplit=_SAMPLE)[:_SAMPLE] if line.strip(_SEPARATORS)]
    lines = [re.sub('"([^"]*)"', lambda cell: _blank_out(cell[1]), line) for line in lines]
    wanted = {_blank_out(name.lower()) for name in names}

    def merit(separator: str) -> tuple[int, int]:
        rows = [line.split(None if separator == " " else separator) for line in lines]
        named = (len(wanted.intersection(_blank_out(cell.strip().lower()) for cell in row[:999])) for row in rows)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(named, default=0), max(widths.values(), default=0)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    # Blanks also pad other separators, so they must do clearly better than those.
    best = max(_SEPARATORS[:-1], key=merits.__getitem__)
    (named, alike), (blank_named, blank_alike) = merits[best], merits[" "]
    slack = 0 if best == "\t" else len(lines) // 4
    return " " if not alike or (blank_named, blank_alike) > (named, alike + slack) else best


def _blank_out(text: str) -> str:
    return re.sub(f"[{_SEPARATORS}]", "_", text) or "_"


@kernel
def _bounds(text: Array, separator: int) -> tuple[int, int]:
    """Upper bounds on the numbers of rows and cells."""
    ends, cuts = 1, 0
    for i in range(1, len(text)):
        byte, before = text[i], text[i - 1]
        ends += ((byte == _LF) | (byte == _CR)) & (before != _CR)
        if separator == _SPACE:
            cuts += ((before == _SPACE) | (before == _TAB)) & (byte != _SPACE) & (byte != _TAB)
        else:
            cuts += byte == separator
    return ends + 1, ends + cuts + 2


@kernel
def _split(source: Array, separator: int, starts: Array, lengths: Array, first: Array, lines: Array) -> int:
    """Returns the number of rows, or minus the line of a quote that is not closed."""
    text, size, blank = at(source, 0), len(source), separator == _SPACE
    tab_pads = separator != _TAB
    i, line, rows, cells = 0, 1, 0, 0
    while i < size:
        begun, content = line, 0
        while True:
            while i < size and (text[i] == _SPACE or (tab_pads and text[i] == _TAB)):
                i += 1
            if blank and (i == size or text[i] == _LF or text[i] == _CR):
                break
            start, closed = i, -1
            if i < size and text[i] == _QUOTE:
                start = i = i + 1
                while closed < 0:
                    if i >= size:
                        return -begun
                    if text[i] == _QUOTE:
                        if i + 1 < size and text[i + 1] == _QUOTE:
                            i += 1
                        else:
                            closed = i
                    elif text[i] == _LF:
                        line += 1
                    i += 1
            while i < size:
                byte = text[i]
                if byte == separator or byte == _LF or byte == _CR or (blank and byte == _TAB):
                    break
                if closed >= 0 and byte > _SPACE:
                    return -begun
                i += 1
            end = i if closed < 0 else closed
            while start < end and text[end - 1] <= _SPACE:
                end -= 1
            while start < end and text[start] <= _SPACE:
                start += 1
            starts[cells], lengths[cells] = start, end - start
            cells += 1
            content += end - start
            if i == size or text[i] == _LF or text[i] == _CR:
                break
            i += 1
        if content:
            lines[rows] = begun
            rows += 1
            first[rows] = cells
        cells = first[rows]
        i += 2 if i + 1 < size and text[i] == _CR and text[i + 1] == _LF else 1
        line += 1
    return rows


@kernel
def _copy(text: Array, starts: Array, chosen: Array, offsets: Array, packed: Array) -> None:
    for n in range(len(chosen)):
        source, target = at(text, starts[chosen[n]]), at(packed, offsets[n])
        for i in range(offsets[n + 1] - offsets[n]):
            target[i] = source[i]
