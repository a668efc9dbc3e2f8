"""The formats of result files."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from vcest.io.matrices import NamedMatrix
from vcest.io.tables.lines import format_lines
from vcest.io.tables.text import Text, text
from vcest.runtime.arrays import Array, spans
from vcest.runtime.threads import parallel, thread_count

_ROWS = 1 << 15
TEXT_UP_TO = 2000
"""The largest order of a dense matrix that is written as text unasked."""


def frame(columns: dict[str, Text | Array]) -> pd.DataFrame:
    """A DataFrame whose text stays in Arrow's buffers."""
    return pa.table(columns).to_pandas(types_mapper={pa.large_string(): pd.StringDtype("pyarrow")}.get)


def repeated(names: Iterable[str], which: Array) -> Text:
    """``names[which]``, without a copy of the text for each row."""
    distinct, codes = np.unique(list(names), return_inverse=True)
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32)[which], text(distinct))


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Tab-separated, with NA for no value. Numbers have the digits that read back exactly."""
    with path.open("wb") as handle:
        handle.write("\t".join(table.columns).encode() + b"\n")
        write_rows(handle, [pa.array(table[name], from_pandas=True) for name in table.columns])


def write_rows(handle: BinaryIO, columns: list[Text]) -> None:
    _write_pieces(handle, lambda span: [_whole(column[span]) for column in columns], spans(len(columns[0]), _ROWS))


def _write_pieces(handle: BinaryIO, columns: Callable[[slice], list[Text]], pieces: Iterable[slice]) -> None:
    """Write the rows of ``columns(piece)`` for each piece, formatting several pieces at a time."""

    pieces = list(pieces)
    for batch in spans(len(pieces), 4 * thread_count()):
        handle.writelines(lines.data for lines in parallel(lambda piece: format_lines(columns(piece)), pieces[batch]))


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def write_matrix(stem: Path, matrix: NamedMatrix, form: str | None) -> None:
    """Write ``stem`` plus the endings of the format. A sparse matrix is always text."""
    if not isinstance(matrix.values, np.ndarray):
        form = "text"
    form = form or ("text" if len(matrix.ids) <= TEXT_UP_TO else "gcta")
    {"text": _write_triplets, "gcta": _write_gcta, "npy": _write_npy}[form](stem, matrix)


def _write_triplets(stem: Path, matrix: NamedMatrix) -> None:
    ids, values, n = matrix.ids, matrix.values, len(matrix.ids)

    def lower(rows: slice) -> list[Text]:
        if isinstance(values, np.ndarray):
            i, j = np.tril_indices(rows.stop - rows.start, rows.start, n)
            entries = values[rows][i, j]
        else:
            part = sparse.tril(values[rows], rows.start, format="coo")
            i, j, entries = part.row, part.col, part.data
        return [ids.take(i + rows.start), ids.take(j), pa.array(entries)]

    with stem.with_suffix(".txt").open("wb") as handle:
        handle.write(b"id1\tid2\tvalue\n")
        _write_pieces(handle, lower, spans(n, _ROWS * n // max(values.size, 1)))


def _write_ids(path: Path, columns: list[Text]) -> None:
    with path.open("wb") as handle:
        write_rows(handle, columns)


def _write_gcta(stem: Path, matrix: NamedMatrix) -> None:
    _write_ids(stem.with_suffix(".grm.id"), [matrix.ids, matrix.ids])
    counts = np.full(len(matrix.ids), max(matrix.markers, 1), "<f4")
    with (
        stem.with_suffix(".grm.bin").open("wb", 1 << 20) as values,
        stem.with_suffix(".grm.N.bin").open("wb", 1 << 20) as markers,
    ):
        for i, row in enumerate(matrix.values):
            values.write(row[: i + 1].astype("<f4").data)
            markers.write(counts[: i + 1].data)


def _write_npy(stem: Path, matrix: NamedMatrix) -> None:
    _write_ids(stem.with_suffix(".ids"), [matrix.ids])
    np.save(stem.with_suffix(".npy"), matrix.values)


def shown(table: pd.DataFrame, digits: int = 6) -> list[tuple[str, ...]]:
    """The header and the rows for a person to read, without the columns that say nothing."""
    cells = table.astype(object).map(
        lambda x: "NA" if pd.isna(x) else _rounded(x, digits) if isinstance(x, float) else str(x)
    )
    return list(zip(*([name, *cells[name]] for name in cells.columns if (cells[name] != "-").any())))


def _rounded(x: float, digits: int) -> str:
    return f"{x:.0f}" if 10**digits <= abs(x) < 1e12 else f"{x:.{digits}g}"


def aligned(table: pd.DataFrame, most: int = 60) -> list[str]:
    """A table's first rows for the terminal."""
    rows = shown(table.head(most))
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
    return lines + [f"... and {len(table) - most:,} more rows"] * (len(table) > most)
