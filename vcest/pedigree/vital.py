"""Checking parents against the birth dates and sexes that a pedigree file may hold."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, Text, among, blank, encode
from vcest.params.schema import PedigreeFile
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import counted, listing

_BIRTH = (
    "birth",
    "birth_date",
    "birthdate",
    "birth date",
    "dob",
    "born",
    "birth_year",
    "birthyear",
    "byear",
    "yob",
    "year",
)
_SEX = ("sex", "gender")
_SEXES = {"sire": ("m", "male", "bull", "boar", "ram"), "dam": ("f", "female", "cow", "sow", "ewe")}
_FORMATS = ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y")


def check_vitals(table: Table, source: PedigreeFile, ids: Text, subject: Array, parents: Array) -> Array | None:
    """``subject`` is each line's animal, and ``parents`` its sire and dam.

    Returns each line's year of birth, if known.
    """
    birth, sex = (_column(table, given, usual) for given, usual in ((source.birth, _BIRTH), (source.sex, _SEX)))
    line = np.full(len(ids) + 1, -1)
    line[subject] = np.arange(len(subject))
    readings: list[Array] = []
    if birth is not None:
        readings = [np.append(dates, np.nan) for dates in _readings(table, birth)]
        # If day and month cannot be told apart, only what is wrong either way is reported.
        wrong = (
            np.all([dates[line[parents]] > dates[:-1, None] for dates in readings], axis=0)
            if readings
            else parents < -1
        )
        if len(found := np.argwhere(wrong)):
            pairs = (
                f"{ids[parents[row, side]]} after {ids[subject[row]]} (line {table.lines[row]})" for row, side in found
            )
            journal.warn(
                f"{table.path}: {counted(len(found), 'parent')} born after the progeny: "
                f"{listing(pairs, len(found))}. Check the dates, and IDs that were used again."
            )
    if sex is not None:
        cells = pc.utf8_lower(table.text(sex))
        male, female = (np.append(among(cells, names), False) for names in _SEXES.values())
        if not male.any() and not female.any():
            male, female = (np.append(among(cells, [code]), False) for code in "12")
            if female[line[parents[:, 0]]].sum() > male[line[parents[:, 0]]].sum():
                male, female = female, male
        for side, (role, other) in enumerate((("sire", female), ("dam", male))):
            if len(found := np.unique(parents[other[line[parents[:, side]]], side])):
                named = (f"{ids[animal]} (line {table.lines[line[animal]]})" for animal in found)
                journal.warn(
                    f"{table.path}: {counted(len(found), role)} of the wrong sex: {listing(named, len(found))}. "
                    "Check for swapped parents."
                )
    return np.floor(readings[0][:-1]) if readings and not (np.abs(readings[0]) > 3000).any() else None


def _column(table: Table, given: str | None, usual: tuple[str, ...]) -> int | None:
    return (
        table.index(given) if given else next((column for column in map(table.find, usual) if column is not None), None)
    )


def _in_years(dates: pd.Series) -> pd.Series:
    return dates.dt.year + dates.dt.day_of_year / 367


def _readings(table: Table, column: int) -> list[Array]:
    """The birth dates in years, in each way that reads them all."""
    cells = table.text(column)
    values, codes = encode(blank(cells, among(cells, ("0", *MISSING))))
    series = pd.Series(values.to_pylist(), dtype=object)
    candidates = [pd.to_numeric(series, errors="coerce")]
    candidates += [_in_years(pd.to_datetime(series, format=form, errors="coerce")) for form in _FORMATS]
    readings = [np.append(found.to_numpy(float), np.nan)[codes] for found in candidates if found.notna().all()]
    if not readings:
        journal.warn(
            f"{table.path}: column {table.names[column]} is not all years or dates of one form, so births are "
            "not checked."
        )
    return readings
