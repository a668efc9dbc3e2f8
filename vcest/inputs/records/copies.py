"""Lines that are in the data twice, as when a batch of records is appended again."""

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.table import Table
from vcest.io.tables.text import sample_rows
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.runtime.errors import counted, listing

_NEARLY_ALL = 0.99
_COMPARED_LINES = 1000


def warn_of_copies(table: Table, rows: Indices, animal: Indices, y: Floats) -> None:
    """For records with these ``rows`` of the table, levels of the animal (or -1), and values (records, traits).

    With true repeated records, or a sire's progeny, some lines may well be alike. So the warning needs nearly every
    record after an animal's first to be a copy of that.
    """
    records = np.flatnonzero(animal >= 0)
    first_of_animal = np.zeros(animal.max() + 1, np.int64)
    first_of_animal[animal[records[::-1]]] = records[::-1]
    later = records[first_of_animal[animal[records]] != records]
    if not len(later):
        return
    first = first_of_animal[animal[later]]
    sample = sample_rows(len(later), _COMPARED_LINES)
    if _are_alike(table, rows[later[sample]], rows[first[sample]]).mean() < _NEARLY_ALL:
        return
    is_copy = (y[later] == y[first]).all(axis=1)
    lines = table.lines[rows]
    pairs = (f"{lines[copy]} of {lines[original]}" for copy, original in zip(later[is_copy], first[is_copy]))
    count = int(is_copy.sum())
    journal.warn(
        f"{table.path}: {counted(count, 'line')} copied from an earlier one, and used as a further record: line "
        f"{listing(pairs, count)}. Remove the copies, unless the animal was measured again."
    )


def _are_alike(table: Table, rows: Indices, others: Indices) -> Mask:
    """Whether each row has the cells of its partner."""
    grid = table.grid
    width = grid.widths[table.start + np.append(rows, others)].min()
    cells, other_cells = (grid.cells(table.start + chosen, np.arange(width)) for chosen in (rows, others))
    is_same_cell = np.array(pc.equal(cells, other_cells)).reshape(len(rows), width)
    return np.asarray(is_same_cell.all(axis=1))
