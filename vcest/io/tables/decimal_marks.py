"""Whether a point or a comma marks the decimals of a column, judged by the other columns of its file too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.text import COMMA_THOUSANDS, POINT_THOUSANDS, Text, matches, sampled
from vcest.runtime import journal
from vcest.runtime.errors import InputError

_SAMPLED_CELLS = 2000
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
            _warn_of_thousands(cells, where)
            return None
        has_point = matches(cells, r"\.\d")
        if not has_point.any():
            return "," if self.semicolons and self.point is None else None
        if self.comma is None:
            _warn_of_thousands(cells, where)
        elif matches(cells.filter(has_point), POINT_THOUSANDS).all():
            row = int(has_point.argmax())
            raise InputError(
                f"{where(row)}: the point in '{cells[row]}' may group thousands, since the file also has decimal "
                f"commas, as in '{self.comma}'. If it does, remove such points, or for the records set data.decimal "
                "to ','. If it marks decimals, write all numbers of the file with points."
            )
        return None


def _first(cells: Text) -> str | None:
    return cells[0].as_py() if len(cells) else None


def _warn_of_thousands(cells: Text, where: Callable[[int], str]) -> None:
    """Without any comma in the file, 1.050 among 940 and 980 still looks like a thousand and fifty."""
    sample = sampled(cells, _SAMPLED_CELLS)
    pointed = sample.filter(matches(sample, r"\.\d"))
    whole = sample.filter(matches(sample, r"^[1-9]\d{0,2}$"))
    if not len(pointed) or not len(whole) or not matches(pointed, r"^[1-9]\d{0,2}\.\d{3}$").all():
        return
    whole_median, pointed_median = (np.median(values.cast(pa.float64())) for values in (whole, pointed))
    if whole_median > _LEAST_RATIO * pointed_median:
        row = pc.index(cells, pointed[0]).as_py()
        journal.warn(
            f"{where(row)}: '{pointed[0]}' is read with a decimal point, but stands among whole numbers near "
            f"{whole_median:g}. If the point groups thousands, remove such points."
        )
