"""The genetic base: the animals whose mean is to be zero."""

import numpy as np

from vcest.inputs.sources import Sources
from vcest.io.tables.grid import Grid
from vcest.io.tables.text import among, lookup, some, text
from vcest.model.design import RandomEffect
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted


def base_levels(sources: Sources, effect: RandomEffect | None) -> Array:
    """Among the levels of the first group with a relationship; none if no base is asked for."""
    base, where = sources.parameters.base, sources.parameters.where("base")
    if base is None:
        return np.empty(0, np.int64)
    if effect is None:
        raise InputError(f"{where}: a base needs a random group with a relationship. Add one, or remove the key.")
    if base.file:
        named = Grid(base.file).cells(slice(None), 0)
        levels = lookup(named, effect.levels)
        header = int(levels[0] < 0 and named[0].as_py().isalpha())
        if len(absent := named[header:].filter(levels[header:] < 0)) and (levels >= 0).any():
            journal.warn(
                f"{base.file}: {counted(len(absent), 'animal')} of the base not in the evaluation: {some(absent)}."
            )
    else:
        records, column = sources.records, str(base.column)
        if base.values:
            chosen = among(records.labels(column), base.values)
            found = set(records.labels(column).filter(chosen).unique().to_pylist())
            if found and (absent := text(value for value in base.values if value not in found)):
                journal.warn(f"{where}: no record has {some(absent)} in column {column}.")
        else:
            assert base.range
            chosen = (records.numbers(column) >= base.range[0]) & (records.numbers(column) <= base.range[1])
        levels = effect.direct_term.level[chosen[records.used()]]
    levels = np.unique(levels[levels >= 0])
    if not len(levels):
        raise InputError(f"{where}: no animal of the evaluation is in the base. Check the IDs or values.")
    journal.note(f"The genetic base has {counted(len(levels), 'animal')}")
    return levels
