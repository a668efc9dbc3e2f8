"""What a run does about the suspect numbers of a trait, a covariate or a weight."""

import numpy as np

from vcest.inputs.records.outliers import Suspects, border_between_units, suspect_values
from vcest.io.tables.table import Table
from vcest.runtime import findings
from vcest.runtime.arrays import Floats, Mask
from vcest.runtime.errors import listing
from vcest.runtime.finding import Finding, FindingName
from vcest.runtime.findings import MANY

STRAY = 0.001
"""What may be meant, such as a weight of 0, is a slip up to this share. Above it, it is a habit, and the user must say
which."""
_DECLARE = "If it means no value, write NA in its place, or list it under data.missing."


class Column:
    """A column's numbers in the rows that use them, with NaN in all others."""

    def __init__(self, table: Table, name: str, values: Floats, is_used: Mask | bool = True) -> None:
        self._table = table
        self._name = name
        self._values = np.where(is_used, values, np.nan)
        self._count = int(np.count_nonzero(~np.isnan(self._values)))

    def unusable(self, suspects: Suspects | None = None, may_be_wild: Mask | bool = False) -> Mask:
        """The rows with a code for no value or a wild value. In rows that ``may_be_wild``, the latter is only listed.

        Without ``suspects``, they are sought as among measurements.
        """
        suspects = suspects or suspect_values(self._values)
        extent = ", while the others run from {:g} to {:g}".format(*suspects.usual) if suspects.usual else ""
        is_code = np.isin(self._values, suspects.codes)
        is_zero = self._values == 0
        is_wild = np.isin(self._values, suspects.wild)
        if (is_wild & may_be_wild).any():
            findings.keep(self._finding("wild_values", is_wild & may_be_wild, extent, "Check it."), "It is used.")
        return (
            self._left_out("missing_codes", is_code & ~is_zero, extent, _DECLARE, MANY)
            | self._left_out("missing_codes", is_code & is_zero, extent, _DECLARE, STRAY)
            | self._left_out(
                "wild_values", is_wild & np.logical_not(may_be_wild), extent, "Correct it, or write NA.", MANY
            )
        )

    def refuse_two_units(self, is_unusable: Mask) -> None:
        """Refuse a column in which too many values to be slips are ten or more times the others."""
        values = np.where(is_unusable, np.nan, self._values)
        border = border_between_units(values)
        if border is None:
            return
        fewer, more = sorted((values < border, values > border), key=np.count_nonzero)
        extent = f", while {more.sum():,} others run from {values[more].min():g} to {values[more].max():g}"
        findings.refuse(self._finding("wild_values", fewer, extent, "Give all in one unit."))

    def _left_out(self, name: FindingName, is_item: Mask, extent: str, remedy: str, share: float) -> Mask:
        if not is_item.any():
            return is_item
        finding = self._finding(name, is_item, extent, remedy)
        return is_item & findings.mend(finding, "left_out", "Such a value is left out.", self._count, share)

    def _finding(self, name: FindingName, is_item: Mask, extent: str, remedy: str) -> Finding:
        lines = self._table.lines[is_item]
        values = self._values[is_item]
        described = (
            f"{value:.10g} is on line {lines[first]}"
            if count == 1
            else f"{value:.10g} occurs {count:,} times (first on line {lines[first]})"
            for value, first, count in zip(*np.unique(values, return_index=True, return_counts=True))
        )
        problem = f"{self._table.path}, column {self._name}: {listing(described, len(np.unique(values)))}{extent}."
        return Finding(name, problem, remedy, self._table.path, self._name, lines, values=values)
