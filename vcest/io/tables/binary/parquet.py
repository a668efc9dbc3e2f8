"""Parquet files, turned into the tab-separated text that the one reader reads."""

import io
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.source import require_memory
from vcest.io.tables.binary.workbooks import cell_text
from vcest.io.tables.text import Text, join
from vcest.io.tables.writing import format_lines
from vcest.runtime.errors import InputError

_MAGIC = b"PAR1"
_BATCH_CELLS = 1 << 19
_NUMBER_BYTES = 48  # the longest that a number or a date gets as text
_COPIES = 4  # of a batch: as text, quoted, in the slots of its lines, and in the whole
_PURPOSE = "unpacking the Parquet file"


def is_parquet(raw: bytes) -> bool:
    """A text file may begin with the same four letters, but does not end with them or hold a zero byte."""
    return raw.startswith(_MAGIC) and (raw.endswith(_MAGIC) or b"\0" in raw[:200])


def parquet_as_text(raw: bytes, path: Path) -> bytes:
    """A header line, and a line for each row. Nested columns and pandas' unnamed index are left out."""
    try:
        return _convert(raw, path)
    except (pa.ArrowException, OSError, KeyError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not a readable Parquet file ({error}). Write it again.") from None


def _convert(raw: bytes, path: Path) -> bytes:
    """A batch of rows at a time, so that the memory is checked as the text grows."""
    import pyarrow.parquet as pq

    fields = pq.read_schema(pa.BufferReader(raw))
    names = [
        field.name for field in fields if not pa.types.is_nested(field.type) and not field.name.startswith("__index")
    ]
    if not names:
        return b""
    # Text is read as a dictionary, so that a long value in many rows is measured before it is copied into them.
    file = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=names)
    metadata = file.metadata
    row_groups = [metadata.row_group(number).total_byte_size for number in range(metadata.num_row_groups)]
    least_text = len('""\t') * metadata.num_rows * len(names)
    require_memory(path, max(row_groups, default=0) + least_text, _PURPOSE)

    lines = io.BytesIO()
    lines.write("\t".join(map(cell_text, names)).encode() + b"\n")
    for batch in file.iter_batches(max(_BATCH_CELLS // len(names), 1), columns=names):
        require_memory(path, _COPIES * len(batch) * sum(map(_longest_cell, batch.columns)), _PURPOSE)
        lines.write(format_lines([_quoted(_as_text(column)) for column in batch.columns]).data)
    return lines.getvalue()


def _longest_cell(column: pa.Array) -> int:
    values = column.dictionary if pa.types.is_dictionary(column.type) else column
    if values.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return max(pc.max(pc.binary_length(values)).as_py() or 0, _NUMBER_BYTES)
    return _NUMBER_BYTES


def _as_text(column: pa.Array) -> Text:
    """Whole numbers are written without a point, since IDs often arrive as floats or decimals. NaN is null."""
    if pa.types.is_dictionary(column.type):
        return _as_text(column.dictionary).take(column.indices)
    if pa.types.is_floating(column.type):
        return _floats_as_text(column)
    cells = column.cast(pa.large_string())
    if pa.types.is_decimal(column.type):
        cells = pc.replace_substring_regex(cells, r"^0\.?E.*", "0")  # Arrow writes zero as 0E-10 or 0.E-10
        cells = pc.replace_substring_regex(cells, r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    return cells


def _floats_as_text(column: pa.Array) -> Text:
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    # Past 2^24 in single precision, or 2^53 in double, a whole number may have been rounded.
    exact_below = 2.0**24 if pa.types.is_float32(column.type) else 2.0**53
    nothing = pa.scalar(None, column.type)
    is_whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), exact_below))
    whole = pc.if_else(is_whole, column, nothing).cast(pa.int64())
    others = pc.if_else(pc.or_(is_whole, pc.is_nan(column)), nothing, column)
    return pc.coalesce(whole.cast(pa.large_string()), others.cast(pa.large_string()))


def _quoted(cells: Text) -> Text:
    return join(['"', pc.replace_substring(cells.fill_null(""), '"', '""'), '"'], "")
