"""The formats of result files."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from vcest.io.tables.lines import format_lines
from vcest.io.tables.text import Text, text
from vcest.runtime.arrays import Array, spans
from vcest.runtime.threads import parallel, thread_count

ROWS_IN_A_PIECE = 1 << 15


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
    write_pieces(
        handle, lambda span: [_whole(column[span]) for column in columns], spans(len(columns[0]), ROWS_IN_A_PIECE)
    )


def write_pieces(handle: BinaryIO, columns: Callable[[slice], list[Text]], pieces: Iterable[slice]) -> None:
    """Write the rows of ``columns(piece)`` for each piece, formatting several pieces at a time."""

    pieces = list(pieces)
    for batch in spans(len(pieces), 4 * thread_count()):
        handle.writelines(lines.data for lines in parallel(lambda piece: format_lines(columns(piece)), pieces[batch]))


def _whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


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
