"""Whether a point or a comma marks the decimals of a column, judged by the other columns of its file too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.text import COMMA_THOUSANDS, POINT_THOUSANDS, Text, among, holds_any, matches, sampled
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError

_SAMPLED_CELLS = 2000
_HUNDREDS = r"^-?[1-9]\d{0,2}$"
_THOUSANDS = r"^-?[1-9]\d{0,2}\.\d{3}$"
_CODES = ("99", "999", "-99", "-999")
_LEAST_RATIO = 20
"""Whole numbers this many times those with points, as 940 is beside 1.050, suggest that the points group thousands."""


@dataclass(frozen=True)
class DecimalMarks:
    """A number of the file that has a decimal comma, and one that has a decimal point; None where there is none."""

    comma: str | None
    point: str | None
    semicolons: bool  # they separate the cells, as they do where commas mark decimals

    @classmethod
    def among(cls, cells: Text, separator: str) -> "DecimalMarks":
        """From a sample of all columns. A number whose mark could group thousands is no evidence."""
        semicolons = separator == ";"
        has_comma = matches(cells, r"^[-+]?(\d{1,3}(\.\d{3})+|\d+),\d+$")
        if not semicolons:
            has_comma &= ~matches(cells, COMMA_THOUSANDS)
        has_point = matches(cells, r"^[-+]?\d+\.\d+$") & ~matches(cells, POINT_THOUSANDS)
        return cls(_first(cells.filter(has_comma)), _first(cells.filter(has_point)), semicolons)

    def of_column(self, cells: Text, where: Callable[[int], str]) -> str | None:
        """The decimal mark of this column, or None to leave that to its own numbers.

        Points that could all group thousands are refused if the file has decimal commas. ``where(i)`` names cell i.
        """
        if self.comma is None and not self.semicolons:
            return None
        has_point = matches(cells, r"\.\d")
        if not has_point.any():
            return "," if self.semicolons and self.point is None else None
        if self.comma is not None and matches(cells.filter(has_point), POINT_THOUSANDS).all():
            row = int(has_point.argmax())
            raise InputError(
                f"{where(row)}: the point in '{cells[row]}' may group thousands, since the file also has decimal "
                f"commas, as in '{self.comma}'. If it does, remove such points, or for the records set data.decimal "
                "to ','. If it marks decimals, write all numbers of the file with points."
            )
        return None


def _first(cells: Text) -> str | None:
    return cells[0].as_py() if len(cells) else None


def thousands_among_hundreds(cells: Text, missing: Sequence[str]) -> Indices:
    """The rows whose points seem to group thousands although the file has no comma, as 1.050 among 940 and 980.

    A few whole numbers among many with points are slips or codes, unless the latter begin just past a thousand.
    """
    none = np.empty(0, np.int64)
    if not holds_any(cells, b".") or _has_decimals(sampled(cells, _SAMPLED_CELLS)):
        return none
    has_point = np.array(pc.match_substring(cells, "."))
    others = sampled(cells.filter(~has_point), _SAMPLED_CELLS)
    whole = _sizes(others.filter(matches(others, _HUNDREDS) & ~among(others, [*missing, *_CODES])))
    if not len(whole) or _has_decimals(cells.filter(has_point)):
        return none
    rows = np.flatnonzero(has_point)[matches(cells.filter(has_point), _THOUSANDS)]
    pointed = _sizes(cells.take(rows))
    if not len(rows) or np.median(whole) <= _LEAST_RATIO * np.median(pointed):
        return none
    return rows if len(whole) >= min(len(rows), _SAMPLED_CELLS / 10) or pointed.min() < 2 else none


def _has_decimals(cells: Text) -> bool:
    return bool((matches(cells, r"\.\d") & ~matches(cells, _THOUSANDS)).any())


def _sizes(cells: Text) -> Floats:
    return np.abs(np.array(cells.cast(pa.float64())))
