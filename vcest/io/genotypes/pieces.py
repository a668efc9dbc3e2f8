"""Large text files, read a few megabytes of whole lines at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.source import as_utf8, read_blocks, read_bytes, require
from vcest.io.tables.grid import MAX_LINE
from vcest.io.tables.text import Text
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError

PIECE_BYTES = 1 << 22

_OPENING_BYTES = 1 << 14


@dataclass(frozen=True)
class Lines:
    """Some lines of a file that are not empty, and their numbers."""

    path: Path
    text: Text
    numbers: Indices

    def __len__(self) -> int:
        return len(self.numbers)

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.numbers[row]}"

    def start_with(self, prefix: str) -> Mask:
        return np.array(pc.starts_with(self.text, prefix))

    def filter(self, keep: Mask) -> "Lines":
        if keep.all():
            return self
        return Lines(self.path, self.text.filter(keep), self.numbers[keep])

    def after(self, count: int) -> "Lines":
        """Without the first ``count`` lines."""
        return Lines(self.path, self.text[count:], self.numbers[count:])


class PieceCells:
    """Lines cut at a separator, by default at runs of blanks. Past ``most`` cells, the rest of a line stays whole."""

    def __init__(self, lines: Lines, separator: str | None = None, most: int | None = None) -> None:
        if separator is None:
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines.text), max_splits=most)
        else:
            rows = pc.split_pattern(lines.text, separator, max_splits=most)
        offsets = np.array(rows.offsets, np.int64)
        self.widths = np.diff(offsets)
        self._first = offsets[:-1]
        self._cells = rows.values
        self._padded = separator is not None

    def column(self, column: int) -> Text:
        return self.block(np.array([column]))

    def block(self, columns: Indices) -> Text:
        """The text of these columns, row by row. Each row must have them."""
        cells = self._cells.take(np.add.outer(self._first, columns).ravel())
        return pc.ascii_trim_whitespace(cells) if self._padded else cells


def line_pieces(path: Path) -> Iterator[Lines]:
    """The file's lines, whatever its compression and encoding. Quotation marks are dropped."""
    lines_before = 0
    for raw in _whole_lines(path):
        piece = as_utf8(raw, path).replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b'"', b"")
        whole = pa.array([piece], pa.large_binary()).cast(pa.large_string())
        text = pc.split_pattern(whole, "\n").values
        filled = np.array(pc.binary_length(pc.ascii_ltrim(text, " \t,;"))) > 0
        lines = Lines(path, text, lines_before + 1 + np.arange(len(text))).filter(filled)
        lines_before += len(text) - 1
        if len(lines):
            yield lines


def opening_text(path: Path) -> str:
    """The first kilobytes in lower case, to tell the format by. A pipe can be read only once, and gives none."""
    if not require(path).is_file():
        return ""
    opening = next(read_blocks(path, _OPENING_BYTES), b"")
    # Without its zeros and its mark, UTF-16 is plain ASCII.
    return opening.replace(b"\0", b"").replace(b'"', b"").decode("ascii", errors="ignore").lower()


def _whole_lines(path: Path) -> Iterator[bytes]:
    """Pieces that end at a line's end."""
    unfinished = b""
    for number, block in enumerate(read_blocks(path, PIECE_BYTES)):
        if number == 0 and b"\0" in block[:200]:
            yield read_bytes(path)  # UTF-16, which cannot be cut at a byte
            return
        text = unfinished + block
        # A carriage return at the very end may be half of a line end.
        end = 1 + max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1))
        unfinished = text[end:]
        if len(unfinished) > MAX_LINE:
            raise InputError(f"{path}: a line is longer than {MAX_LINE:,} bytes. Check the line ends, or use .bed.")
        yield text[:end]
    yield unfinished
