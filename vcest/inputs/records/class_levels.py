"""Warnings about the levels of a class in the records: codes for no value, unknown parents, and two spellings."""

from collections.abc import Sequence
from dataclasses import dataclass

from vcest.io.tables.ids import warn_of_two_spellings
from vcest.io.tables.suspects import is_missing_code, is_placeholder, require_plain_names, says_unknown
from vcest.io.tables.text import MISSING, Text, among, first_few, is_number
from vcest.params.schema import Data
from vcest.runtime import journal

_FEW_LEVELS = 5
"""In a fixed class with no more levels than this, such as the sex, 'unknown' is usually meant as one of them."""


@dataclass(frozen=True)
class ClassUse:
    """How the model uses a column of levels."""

    is_random: bool
    is_numeric: bool  # 01 and 1 are read as one level
    holds_parents: bool  # so that 0 would mean unknown


def check_levels(levels: Text, where: str, data: Data, use: ClassUse) -> None:
    """Warn of suspects among the distinct ``levels`` of a column."""
    is_code = is_missing_code(levels) | among(levels, _spellings(data.missing))
    if use.is_random or len(levels) > _FEW_LEVELS:
        is_code |= says_unknown(levels)
    if use.holds_parents and not is_flag(levels):
        is_code |= is_placeholder(levels, levels) | among(levels, ["0"])
    if is_code.any():
        _warn_of_codes(levels.filter(is_code), where, data)
    if not use.is_numeric:
        warn_of_two_spellings(levels, where, "level")
        require_plain_names(levels, where)


def is_flag(levels: Text) -> bool:
    """Whether a column holds only 0 and 1, as one named ram may for the sex. Its 0 is then no unknown parent."""
    return bool(among(levels, ("0", "1", *MISSING)).all())


def _spellings(codes: Sequence[str]) -> list[str]:
    """The codes, and the numbers among them as a script writes them in a column of decimals."""
    return [*codes, *(f"{code}.0" for code in codes if is_number(code))]


def _warn_of_codes(codes: Text, where: str, data: Data) -> None:
    """The remedy lists the usual codes too, since data.missing_levels takes their place."""
    present_codes = MISSING if data.missing_levels is None else data.missing_levels
    all_codes = ", ".join(f"'{code}'" for code in (*present_codes, *codes[:10].to_pylist()))
    shown = first_few(codes) or "an empty cell"
    by_writing = "write NA in its place, or " if "NA" in present_codes else ""
    journal.warn(
        f"{where}: {shown} is used as a level, so its records share one effect. If it means no value, {by_writing}"
        f"set data.missing_levels to [{all_codes}], which holds for every class."
    )
