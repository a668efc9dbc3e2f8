"""Spreadsheets and Parquet files, turned into the tab-separated text that the one reader reads."""

import io
from pathlib import Path

import pyarrow as pa

from vcest.io.tables.lines import format_lines
from vcest.runtime import journal
from vcest.runtime.arrays import spans
from vcest.runtime.errors import InputError

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def as_text(raw: bytes, path: Path) -> bytes | None:
    """None if the file is neither. Lines are the sheet's rows."""
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\0" in raw[:200]):
        return _parquet(raw, path)
    return _workbook(raw, path) if raw.startswith(_WORKBOOKS) else None


def _cell(value: object) -> str:
    # Past 15 digits a spreadsheet has rounded a whole number, and the exponent lets that be noticed.
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < 1e15 else f"{value:.14E}"
    text = str(value)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in '"\t\r\n') else text


def _workbook(raw: bytes, path: Path) -> bytes:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        filled = [name for name, sheet in sheets.items() if sheet.height]
        rows = sheets[filled[0]].to_python(skip_empty_area=False) if filled else []
    except CalamineError as error:
        raise InputError(
            f"{path}: not a readable spreadsheet ({error}). Save it as .xlsx or CSV, and do not zip it."
        ) from None
    if len(filled) > 1:
        journal.warn(f"{path} has {len(filled)} sheets with content; only the first, '{filled[0]}', is read.")
    start = min(
        (next(n for n, cell in enumerate(row) if cell != "") for row in rows if any(cell != "" for cell in row)),
        default=0,
    )
    return "".join("\t".join(map(_cell, row[start:])) + "\n" for row in rows).encode()


def _parquet(raw: bytes, path: Path) -> bytes:
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    def quoted(column: pa.ChunkedArray) -> pa.Array:
        cells = pc.replace_substring(column.cast(pa.large_string()).combine_chunks().fill_null(""), '"', '""')
        quote = pa.scalar('"', pa.large_string())
        return pc.binary_join_element_wise(quote, cells, quote, pa.scalar("", pa.large_string()))

    try:
        table = pq.read_table(pa.BufferReader(raw))
        names = [
            name
            for name in table.column_names
            if not pa.types.is_nested(table[name].type) and not name.startswith("__index")
        ]
        columns = [quoted(_whole_numbers(table[name])) for name in names]
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"{path}: not a readable Parquet file ({error}). Write it again.") from None
    rows = (
        format_lines([column[span] for column in columns]).tobytes()
        for span in spans(len(table) * bool(names), 1 << 15)
    )
    return "\t".join(map(_cell, names)).encode() + b"\n" + b"".join(rows)


def _whole_numbers(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """IDs often arrive as floats, because their column has gaps."""
    try:
        return column.cast(pa.int64()) if pa.types.is_floating(column.type) else column
    except pa.ArrowInvalid:
        return column
