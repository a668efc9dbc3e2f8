"""A table of results, read exactly as it was written: tabs between the cells, no quoting, and no guessing."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from vcest.io.source import require_memory
from vcest.io.tables.text import Text, numbers
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError, suggestion

_AS_WRITTEN = pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False, ignore_empty_lines=False)
_MARKS_OF_EDITING = (b"\r", b"\n#", b"\n\n", b"\n ", b" \n", b"\t ", b" \t", b'"\t"')
_BLOCK_BYTES = 1 << 24


class StoredTable:
    """The file's ``content``, or ``only`` those of its columns. It is asked as an ``io.tables.table.Table`` is.

    Raises ``pyarrow.ArrowInvalid`` for rows of unequal width, and for text that is not UTF-8.
    """

    def __init__(self, path: Path, content: bytes, only: Collection[str] = ()) -> None:
        self.path = path
        self.names = [name for name in _header(content) if name in only or not only]
        require_memory(path, len(content) + 8 * len(self.names) * content.count(b"\n"), "reading it")
        as_text = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(self.names, pa.large_string()), include_columns=self.names
        )
        reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES)
        table = pyarrow.csv.read_csv(pa.BufferReader(content), reading, _AS_WRITTEN, as_text)
        self._columns = [column.combine_chunks() for column in table.columns]

    def __len__(self) -> int:
        return len(self._columns[0])

    @property
    def lines(self) -> Indices:
        return np.arange(len(self)) + 2

    def where(self, row: int) -> str:
        return f"{self.path}, line {row + 2}"

    def find(self, name: str) -> int | None:
        return self.names.index(name) if name in self.names else None

    def text(self, name: str) -> Text:
        if name not in self.names:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggestion(name, self.names)}")
        return self._columns[self.names.index(name)]

    def numbers(self, name: str, missing: Sequence[str] = ()) -> Floats:
        """With NaN for the ``missing`` codes."""
        return numbers(self.text(name), lambda row: f"{self.where(row)}, column {name}", missing=missing)


def looks_as_written(content: bytes, columns: Collection[str]) -> bool:
    """Whether this could be a copy of a result with these columns, and not a table that was typed or saved anew."""
    header = _header(content)
    has_columns = len(header) > 1 and set(columns) <= set(header)
    return has_columns and not any(mark in content for mark in _MARKS_OF_EDITING)


def _header(content: bytes) -> list[str]:
    return content[: content.find(b"\n")].decode(errors="replace").split("\t")
