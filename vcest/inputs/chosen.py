"""Animals that the user chooses, such as the genetic base, whose mean is to be zero."""

from pathlib import Path

import numpy as np

from vcest.inputs.records.used import Records
from vcest.inputs.sources import Sources
from vcest.io.tables.id_lists import read_id_list
from vcest.io.tables.ids import likely_cause
from vcest.io.tables.text import Text, among, first_few, lookup, text
from vcest.model.design import RandomEffect
from vcest.params.schema.methods import Base
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted, listing
from vcest.runtime.findings import Finding

MOST_ABSENT = 0.5
"""The share of a list's animals that may be missing from the evaluation."""


def base_levels(sources: Sources, effect: RandomEffect | None) -> Indices:
    """The base animals among the levels of ``effect``, the first with a relationship; none if no base is asked for."""
    base = sources.parameters.base
    where = sources.parameters.where("base")
    if base is None:
        return np.empty(0, np.int64)
    if effect is None:
        raise InputError(f"{where}: a base needs a random group with a relationship. Add one, or remove the key.")
    levels = chosen_levels(sources, effect, base, where, "the base")
    journal.note(f"The genetic base has {counted(len(levels), 'animal')}")
    return levels


def chosen_levels(sources: Sources, effect: RandomEffect, choice: Base, where: str, name: str) -> Indices:
    """The chosen animals among the levels of ``effect``. ``name`` says what they are, for the messages."""
    if choice.file:
        levels = levels_in_file(choice.file, effect.levels, name)
    elif choice.birth:
        levels = lookup(_born_in(choice.birth, sources, where), effect.levels)
    else:
        is_chosen = _rows_in_base(choice, sources.records, where)
        levels = effect.direct_term.level[np.flatnonzero(is_chosen[sources.records.used()])]
    levels = np.unique(levels[levels >= 0])
    if not len(levels):
        raise InputError(f"{where}: no animal of the evaluation is in {name}. Check the IDs or values.")
    return levels


def _born_in(years: tuple[int, ...], sources: Sources, where: str) -> Text:
    pedigree = sources.files.parentage if sources.parameters.pedigree else None
    if pedigree is None or "birth" not in pedigree.extra_columns:
        raise InputError(
            f"{where}: this needs a column of the pedigree with years or dates of birth, such as 2015 or 2015-03-21. "
            "Write them so, and name the column with pedigree.birth."
        )
    ids, births = pedigree.extra_columns["birth"]
    absent = np.setdiff1d(years, births)
    if 0 < len(absent) < len(set(years)):
        journal.warn(f"{where}: no animal of {pedigree.path} was born in {listing(absent, len(absent))}.")
    return ids.filter(np.isin(births, years))


def levels_in_file(path: Path, ids: Text, name: str) -> Indices:
    """The place among ``ids`` of each ID in the file's first column, or -1. A first word that is no ID is a header."""
    listed = read_id_list(path, ids)
    levels = lookup(listed, ids)
    first = int(levels[0] < 0 and listed[0].as_py().isalpha())
    if (levels >= 0).any():
        leave_out_absent(path, listed[first:], levels[first:] < 0, ids, name)
    return levels


def leave_out_absent(
    path: Path, listed: Text, is_absent: Mask, known: Text, name: str, lines: Indices | None = None
) -> None:
    """Report the listed animals that are not among the ``known``. More than half of them are refused."""
    absent = listed.filter(is_absent)
    if not len(absent):
        return
    problem = (
        f"{path}: {counted(len(absent), 'animal')} of {name} not in the evaluation: {first_few(absent)}."
        f"{likely_cause(absent, known)}"
    )
    remedy = "Correct the IDs, or add the animals to the pedigree."
    lines = None if lines is None else lines[is_absent]
    finding = Finding("listed_animals_not_found", problem, remedy, path, lines=lines, ids=absent)
    findings.leave_out(finding, "They are left out.", len(listed), MOST_ABSENT)


def _rows_in_base(base: Base, records: Records, where: str) -> Mask:
    """Whether each row of the data has one of the base's values, or a number in its range."""
    assert base.column
    if base.range:
        low, high = base.range
        numbers = records.numbers(base.column)
        return (numbers >= low) & (numbers <= high)
    labels = records.labels(base.column)
    is_in_base = among(labels, base.values)
    present = set(labels.filter(is_in_base).unique().to_pylist())
    absent = text(value for value in base.values if value not in present)
    if present and len(absent):
        journal.warn(f"{where}: no record has {first_few(absent)} in column {base.column}.")
    return is_in_base
