"""Where validation cuts the data, and which animals it judges."""

import re

import numpy as np
import pyarrow.compute as pc

from vcest.inputs.sources import Sources
from vcest.io.tables.id_lists import levels_in_file
from vcest.io.tables.text import is_number, lookup
from vcest.model.design import RandomEffect
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted

_DATE = r"^\d{4}-\d\d-\d\d"
_FEWEST_FOCAL = 5


def later_records(sources: Sources, observed: Mask) -> Mask:
    """Whether each of the data's records lies at or past the cut. Every trait must have some before it."""
    settings = sources.parameters.validation
    is_later = _at_or_past_cut(sources, str(settings.column), str(settings.cut))
    if not is_later.any() or not observed[np.flatnonzero(~is_later)].any(0).all():
        raise InputError(
            f"{sources.parameters.where('validate')}: each trait needs records with {settings.column} below "
            f"{settings.cut}, and some must lie from there on. Move the cut."
        )
    return is_later


def _at_or_past_cut(sources: Sources, column: str, cut: str) -> Mask:
    """The cut and the column are both numbers, or both ISO dates."""
    records = sources.records
    rows = records.used()
    cells = records.labels(column).take(rows).fill_null("")
    is_date = np.array(pc.match_substring_regex(cells, _DATE))
    suits_column = not is_date.any() if is_number(cut) else bool(re.match(_DATE, cut))
    if not suits_column:
        raise InputError(
            f"{sources.parameters.where('validate.cut')}: '{cut}' does not suit column {column}, which begins with "
            f"'{cells[0]}'. Give a number for numbers, and a date like 2024-03-31 for dates."
        )
    if is_number(cut):
        values = records.numbers(column)[rows]
        unreadable = np.isnan(values)
        is_later = values >= float(cut.replace(",", "."))
        wanted = "a number"
    else:
        unreadable = ~is_date
        is_later = np.array(pc.greater_equal(cells, cut))
        wanted = "a date like 2024-03-31"
    if unreadable.any():
        first = int(unreadable.argmax())
        raise InputError(
            f"{records.table.where(rows[first])}: {column} is '{cells[first]}', so the record cannot be placed. "
            f"Write {wanted}."
        )
    return is_later


def focal_animals(effect: RandomEffect, sources: Sources, is_later: Mask) -> Indices:
    """Their levels: those that ``validate.focal`` lists, or else the young animals and the young sires.

    A young animal has records, and all are cut. A young sire has recorded progeny, and all of these are young animals.
    Neither has a record before the cut.
    """
    settings = sources.parameters.validation
    if settings.focal:
        focal = levels_in_file(settings.focal, effect.levels, "validate.focal")
    else:
        level = effect.direct_term.level[: len(is_later)]
        focal = np.setdiff1d(level[is_later], level[~is_later])
        if effect.animals.pedigree:
            pedigree = effect.animals.pedigree
            sire = np.full(len(effect.levels) + 1, -1)
            sire[: pedigree.size] = np.where(
                pedigree.known[:, 0] < pedigree.metafounder_count, -1, pedigree.known[:, 0]
            )
            proven = np.union1d(sire[level[~is_later]], level[~is_later])
            focal = np.union1d(focal, np.setdiff1d(sire[level[is_later]], proven))
    if settings.genotyped:
        focal = np.intersect1d(focal, lookup(sources.files.genomic.ids, effect.levels))
    focal = np.unique(focal[(focal >= 0) & (focal < effect.relationship.size)])
    if len(focal) < _FEWEST_FOCAL:
        raise InputError(
            f"{sources.parameters.where('validate')}: only {counted(len(focal), 'focal animal')}. "
            "Move the cut, or list them with validate.focal."
        )
    return focal
