"""The genetic base: the animals whose mean is to be zero."""

from pathlib import Path

import numpy as np

from vcest.inputs.records import Records
from vcest.inputs.sources import Sources
from vcest.io.tables.grid import Grid
from vcest.io.tables.ids import likely_cause, whole_number_list
from vcest.io.tables.text import Text, among, first_few, lookup, text
from vcest.model.design import RandomEffect
from vcest.params.schema import Base
from vcest.runtime import journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted


def base_levels(sources: Sources, effect: RandomEffect | None) -> Indices:
    """The base animals among the levels of ``effect``, the first with a relationship; none if no base is asked for."""
    base = sources.parameters.base
    where = sources.parameters.where("base")
    if base is None:
        return np.empty(0, np.int64)
    if effect is None:
        raise InputError(f"{where}: a base needs a random group with a relationship. Add one, or remove the key.")
    if base.file:
        levels = _levels_in_file(base.file, effect.levels)
    else:
        is_in_base = _rows_in_base(base, sources.records, where)
        levels = effect.direct_term.level[is_in_base[sources.records.used()]]
    levels = np.unique(levels[levels >= 0])
    if not len(levels):
        raise InputError(f"{where}: no animal of the evaluation is in the base. Check the IDs or values.")
    journal.note(f"The genetic base has {counted(len(levels), 'animal')}")
    return levels


def _levels_in_file(path: Path, ids: Text) -> Indices:
    """The place among ``ids`` of each ID in the file's first column, or -1. A first word that is no ID is a header."""
    listed = whole_number_list(Grid(path).cells(slice(None), 0), str(path))
    levels = lookup(listed, ids)
    is_absent = levels < 0
    if listed[0].as_py().isalpha():
        is_absent[0] = False
    absent = listed.filter(is_absent)
    if len(absent) and (levels >= 0).any():
        journal.warn(
            f"{path}: {counted(len(absent), 'animal')} of the base not in the evaluation: {first_few(absent)}."
            f"{likely_cause(absent, ids)}"
        )
    return levels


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
