"""What a run does about the suspect numbers of a trait, a covariate or a weight."""

from collections.abc import Sequence

import numpy as np

from vcest.inputs.records.outliers import Suspects, border_between_units, suspect_values
from vcest.io.tables.table import Table
from vcest.runtime import findings
from vcest.runtime.arrays import Floats, Mask
from vcest.runtime.errors import listing
from vcest.runtime.finding_names import FindingName
from vcest.runtime.findings import MANY, Finding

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

    def unusable(self, suspects: Suspects | None = None, may_be_wild: bool = False) -> Mask:
        """The rows with a code for no value or a wild value. With ``may_be_wild``, the latter are only listed.

        Without ``suspects``, they are sought as among measurements.
        """
        suspects = suspects or suspect_values(self._values)
        extent = ", while the others run from {:g} to {:g}".format(*suspects.usual) if suspects.usual else ""
        other_codes = [code for code in suspects.codes if code]
        is_unusable = self._left_out("missing_codes", other_codes, extent, _DECLARE)
        if 0 in suspects.codes:
            is_unusable |= self._left_out("missing_codes", [0], extent, _DECLARE, STRAY)
        if not may_be_wild:
            is_unusable |= self._left_out("wild_values", suspects.wild, extent, "Correct it, or write NA.")
        elif suspects.wild:
            findings.keep(self._finding("wild_values", suspects.wild, extent, "Check it."), "It is used.")
        return is_unusable

    def refuse_two_units(self, is_unusable: Mask) -> None:
        """Refuse a column in which too many values to be slips are ten or more times the others."""
        values = np.where(is_unusable, np.nan, self._values)
        border = border_between_units(values)
        if border is None:
            return
        fewer, more = sorted((values[values < border], values[values > border]), key=len)
        extent = f", while {len(more):,} others run from {more.min():g} to {more.max():g}"
        findings.refuse(self._finding("wild_values", np.unique(fewer).tolist(), extent, "Give all in one unit."))

    def _left_out(
        self, name: FindingName, values: Sequence[float], extent: str, remedy: str, share: float = MANY
    ) -> Mask:
        if values:
            finding = self._finding(name, values, extent, remedy)
            if findings.mend(finding, "left_out", "Such a value is left out.", self._count, share):
                return np.isin(self._values, values)
        return np.zeros(len(self._values), bool)

    def _finding(self, name: FindingName, suspects: Sequence[float], extent: str, remedy: str) -> Finding:
        rows = np.flatnonzero(np.isin(self._values, suspects))
        lines = self._table.lines[rows]
        values = self._values[rows]

        def describe(suspect: float) -> str:
            own_lines = lines[values == suspect]
            if len(own_lines) == 1:
                return f"{suspect:.10g} is on line {own_lines[0]}"
            return f"{suspect:.10g} occurs {len(own_lines):,} times (first on line {own_lines[0]})"

        problem = f"{self._table.path}, column {self._name}: {listing(map(describe, suspects), len(suspects))}{extent}."
        return Finding(name, problem, remedy, self._table.path, self._name, lines, values=values)
