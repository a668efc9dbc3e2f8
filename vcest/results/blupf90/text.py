"""The blank-separated text of BLUPF90's files."""

import io
from collections.abc import Iterable

import pyarrow as pa

from vcest.io.tables.text import Text
from vcest.io.tables.writing import write_rows
from vcest.runtime.arrays import Array


def as_lines(columns: Iterable[Array | Text]) -> bytes:
    """A line for each row. A blank inside a cell becomes an underscore."""
    handle = io.BytesIO()
    write_rows(handle, [pa.array(column) for column in columns])
    return handle.getvalue().replace(b" ", b"_").replace(b"\t", b" ")


def as_words(values: Iterable[object]) -> str:
    return " ".join(map(str, values))
