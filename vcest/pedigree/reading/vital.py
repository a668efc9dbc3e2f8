"""Checking parents against the birth dates and sexes that a pedigree file may hold."""

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.dates import are_years, readings_in_years
from vcest.io.tables.table import Table
from vcest.io.tables.text import among
from vcest.pedigree.reading.names import BIRTH_NAMES, SEX_NAMES
from vcest.pedigree.reading.numbering import NumberedLines
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import counted, listing

_MALE = ("m", "male", "bull", "boar", "ram")
_FEMALE = ("f", "female", "cow", "sow", "ewe")


def check_births(lines: NumberedLines, column: str | None) -> Floats | None:
    """Warn of parents born after their progeny. Without ``column``, one with a usual name is taken.

    Returns each line's year of birth, with NaN where it is missing; None if the file has no years.
    """
    table = lines.table
    place = _find_column(table, column, BIRTH_NAMES)
    if place is None:
        return None
    readings = readings_in_years(table.text(place))
    if not readings:
        journal.warn(
            f"{table.path}: column {table.names[place]} is not all years or dates of one form, so births are "
            "not checked."
        )
        return None
    parent_rows = _rows_of_animals(lines)[lines.parents]
    # If day and month cannot be told apart, only what is wrong either way is reported.
    is_younger = np.ones(lines.parents.shape, bool)
    for years in readings:
        is_younger &= np.append(years, np.nan)[parent_rows] > years[:, None]
    if is_younger.any():
        faults = np.argwhere(is_younger)
        pairs = (
            f"{lines.ids[lines.parents[row, side]]} after {lines.ids[lines.animal[row]]} (line {table.lines[row]})"
            for row, side in faults
        )
        journal.warn(
            f"{table.path}: {counted(len(faults), 'parent')} born after the progeny: "
            f"{listing(pairs, len(faults))}. Check the dates, and IDs that were used again."
        )
    if not are_years(readings[0]):
        journal.note(f"{table.path}: column {table.names[place]} has no years or dates; it only orders the births")
        return None
    return np.floor(readings[0])


def check_sexes(lines: NumberedLines, column: str | None) -> Floats | None:
    """Warn of female sires and male dams. Without ``column``, one with a usual name is taken.

    Returns 1 for each line of a male, 0 for a female and NaN for neither; None if the file has no sexes.
    """
    table = lines.table
    place = _find_column(table, column, SEX_NAMES)
    if place is None:
        return None
    row_of = _rows_of_animals(lines)
    sire_rows, dam_rows = row_of[lines.parents].T
    sexes = pc.utf8_lower(table.text(place))
    is_male = np.append(among(sexes, _MALE), False)  # a parent without a line looks up the last
    is_female = np.append(among(sexes, _FEMALE), False)
    if not is_male.any() and not is_female.any():
        # The codes 1 and 2 are used both ways round. The one that most sires have is male.
        codes = [np.append(among(sexes, [code]), False) for code in "12"]
        is_male, is_female = sorted(codes, key=lambda has_code: -has_code[sire_rows].sum())
    for side, (role, is_wrong) in enumerate((("sire", is_female[sire_rows]), ("dam", is_male[dam_rows]))):
        animals = np.unique(lines.parents[is_wrong, side])
        if len(animals):
            described = (f"{lines.ids[animal]} (line {table.lines[row_of[animal]]})" for animal in animals)
            journal.warn(
                f"{table.path}: {counted(len(animals), role)} of the wrong sex: {listing(described, len(animals))}. "
                "Check for swapped parents."
            )
    return np.where(is_male | is_female, is_male, np.nan)[:-1]


def _rows_of_animals(lines: NumberedLines) -> Indices:
    """Each animal's row of the table, or -1. One more -1 follows, for an unknown parent to look up."""
    rows = np.full(len(lines.ids) + 1, -1)
    rows[lines.animal] = np.arange(len(lines.animal))
    return rows


def _find_column(table: Table, name: str | None, usual_names: tuple[str, ...]) -> int | None:
    if name:
        return table.index(name)
    return next((place for place in map(table.find, usual_names) if place is not None), None)
