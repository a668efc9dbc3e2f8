"""Columns of text, held by Arrow: IDs, class levels, missing codes and numbers."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.hashing import Index
from vcest.runtime.arrays import Array, Mask
from vcest.runtime.errors import InputError, listing

Text: TypeAlias = pa.Array

MISSING = ("", "NA", "NaN", ".")


def text(values: Iterable[str | None]) -> Text:
    return pa.array(list(values), pa.large_string())


def counting(count: int) -> Text:
    """1, 2, 3 and so on."""
    return pa.array(np.arange(1, count + 1)).cast(pa.large_string())


def join(columns: Sequence[Text | str], separator: str) -> Text:
    """Row by row. A row with a null in it is null."""
    parts = [pa.scalar(part, pa.large_string()) if isinstance(part, str) else part for part in (*columns, separator)]
    return pc.binary_join_element_wise(*parts)


def among(values: Text, choices: Iterable[str]) -> Array:
    choices = list(choices)
    longest = max((len(choice.encode()) for choice in choices), default=-1)
    found = np.array(pc.less_equal(pc.binary_length(values), longest).fill_null(False))
    found[found] = np.array(pc.is_in(values.filter(found), text(choices)))
    return found


def matches(values: Text, pattern: str, ignore_case: bool = False) -> Mask:
    """Whether each value holds the regular expression. A null does not."""
    return np.array(pc.match_substring_regex(values, pattern, ignore_case=ignore_case).fill_null(False))


def blank(values: Text, unknown: Array) -> Text:
    return pc.if_else(unknown, pa.scalar(None, values.type), values) if unknown.any() else values


def _codes(indices: pa.Array) -> Array:
    return np.array(indices.fill_null(-1), np.int32)


def encode(values: Text) -> tuple[Text, Array]:
    """The distinct values in order of appearance, and each value's place among them; -1 for null."""
    encoded = pc.dictionary_encode(values)
    return encoded.dictionary, _codes(encoded.indices)


def encode_sorted(values: Text) -> tuple[Text, Array]:
    """As ``encode``, in the order of the text, or of the numbers if all are whole numbers."""
    levels, codes = encode(values)
    keys = {"text": levels}
    if pc.all(pc.ascii_is_decimal(levels)).as_py():
        keys = {"length": pc.binary_length(levels)} | keys
    order = np.array(pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]))
    return levels.take(order), np.append(np.argsort(order), -1).astype(np.int32)[codes]


def lookup(values: Text, ids: Text) -> Array:
    """Each value's place in ``ids``; -1 if it is null or not there."""
    return Index(ids).find(values)


def first_repeat(values: Text) -> tuple[int, int] | None:
    """The places of the first value that is given again, and of that repeat."""
    codes = Index(values).first
    repeats = np.flatnonzero(codes != np.arange(len(codes)))
    return (int(codes[repeats[0]]), int(repeats[0])) if len(repeats) else None


def some(values: Text, most: int = 5) -> str:
    return listing(values[:most].to_pylist(), len(values), most)


def is_number(cell: str) -> bool:
    return _parse(text([cell.replace(",", ".")])) is not None


def numbers(
    cells: Text, where: Callable[[int], str], remedy: str = "", missing: Sequence[str] = (), decimal: str | None = None
) -> Array:
    """Cells as finite numbers, with NaN for the ``missing`` codes. ``where(i)`` names cell i in a refusal.

    Without ``decimal``, a comma is the decimal mark unless it could as well separate thousands.
    """
    cells = blank(cells, among(cells, missing)) if missing else cells
    values = None if decimal == "," else _parse(cells)
    if values is None:
        plain = _with_points(cells, where, decimal)
        values = _parse(plain)
        if values is None:
            bad = _first_unreadable(plain)
            culprit = f"'{cells[bad]}' is not a number" if cells[bad].as_py() else "a number is missing"
            raise InputError(f"{where(bad)}: {culprit}. Correct it{remedy}.")
    codes = [float(code.replace(",", ".")) for code in missing if code not in MISSING and is_number(code)]
    values[np.isin(values, codes)] = np.nan
    return values


def _parse(cells: Text) -> Array | None:
    try:
        values = pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.array(values) if pc.all(pc.is_finite(values), min_count=0).as_py() else None


def _with_points(cells: Text, where: Callable[[int], str], decimal: str | None) -> Text:
    cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    commas, points = (np.array(pc.match_substring(cells, mark).fill_null(False)) for mark in ",.")
    if decimal == "," and points.any():
        bad = int(points.argmax())
        raise InputError(f"{where(bad)}: '{cells[bad]}' has a point, but the decimal mark is a comma. Correct it.")
    if decimal == "." or points.any() or not commas.any():
        return cells
    if decimal is None and pc.all(pc.match_substring_regex(cells.filter(commas), r"^[-+]?[1-9]\d{0,2},\d{3}$")).as_py():
        bad = int(commas.argmax())
        raise InputError(
            f"{where(bad)}: the comma in '{cells[bad]}' may mark decimals or thousands. "
            "Write the numbers with points, or for decimal commas in the records set data.decimal to ','."
        )
    return pc.replace_substring(cells, ",", ".")


def _first_unreadable(cells: Text) -> int:
    low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _parse(cells[low:middle]) is None else (middle, high)
    return low
