"""The levels of a class that are none: codes for no value, placeholders for a parent, and second spellings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vcest.inputs.records.values import STRAY
from vcest.io.tables.ids import check_spellings, spelling_pairs
from vcest.io.tables.suspects import is_missing_code, is_placeholder, require_plain_names, says_unknown
from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, Text, among, first_few, is_number
from vcest.params.schema.data import Data
from vcest.runtime import findings
from vcest.runtime.arrays import Mask
from vcest.runtime.finding import Finding

_FEW_LEVELS = 5
"""In a fixed class with no more levels than this, such as the sex, 'unknown' is usually meant as one of them."""


@dataclass(frozen=True)
class ClassUse:
    """How the model uses a column of levels."""

    is_random: bool
    is_numeric: bool  # 01 and 1 are read as one level
    holds_parents: bool  # so that 0 would mean unknown
    holds_animals: bool


def rows_without_level(table: Table, column: str, cells: Text, data: Data, use: ClassUse) -> Mask:
    """Check a class, whose ``cells`` are null in the rows that do not use it. Returns the rows that hold a code.

    The codes of ``data.missing`` hold here too, unless ``data.missing_levels`` lists those for the classes.
    """
    where = f"{table.path}, column {column}"
    levels = cells.unique().drop_null()
    is_declared = among(levels, _spellings(data.missing if data.missing_levels is None else ()))
    is_code = is_missing_code(levels)
    if use.is_random or len(levels) > _FEW_LEVELS:
        is_code |= says_unknown(levels)
    if use.holds_parents and not is_flag(levels):
        is_parent_code = is_placeholder(levels, levels) | among(levels, ["0"])
        if use.is_random:
            is_code |= is_parent_code
        elif (is_parent_code & ~is_code).any():
            finding = _finding(table, column, cells, levels.filter(is_parent_code & ~is_code), data)
            findings.keep(finding, "It is used as a level.")
    if not use.is_numeric:
        # Levels such as Aa and aa may well differ, and a fixed level in two parts biases nothing.
        check_spellings(levels, spelling_pairs(levels), use.is_random and use.holds_animals, where)
        require_plain_names(levels, where)

    has_code = np.zeros(len(cells), bool)
    for codes, among_rows in ((is_declared, None), (is_code & ~is_declared, len(cells) - cells.null_count)):
        if codes.any():
            finding = _finding(table, column, cells, levels.filter(codes), data)
            if findings.mend(finding, "corrected", "It is read as no level.", among_rows, STRAY):
                has_code |= among(cells, levels.filter(codes).to_pylist())
    return has_code


def is_flag(levels: Text) -> bool:
    """Whether a column holds only 0 and 1, as one named ram may for the sex. Its 0 is then no unknown parent."""
    return bool(among(levels, ("0", "1", *MISSING)).all())


def _spellings(codes: Sequence[str]) -> list[str]:
    """The codes, and the numbers among them as a script writes them in a column of decimals."""
    return [*codes, *(f"{code}.0" for code in codes if is_number(code))]


def _finding(table: Table, column: str, cells: Text, codes: Text, data: Data) -> Finding:
    """The remedy lists the usual codes too, since data.missing_levels takes their place."""
    rows = np.flatnonzero(among(cells, codes.to_pylist()))
    present_codes = MISSING if data.missing_levels is None else data.missing_levels
    all_codes = ", ".join(f"'{code}'" for code in (*present_codes, *codes[:10].to_pylist()))
    by_writing = "write NA in its place, or " if "NA" in present_codes else ""
    problem = (
        f"{table.path}, column {column}: {first_few(codes) or 'an empty cell'} looks like a code for no level (first "
        f"on line {table.lines[rows[0]]})."
    )
    remedy = f"If it is one, {by_writing}set data.missing_levels to [{all_codes}], which holds for every class."
    return Finding("codes_as_levels", problem, remedy, table.path, column, table.lines[rows], values=cells.take(rows))
