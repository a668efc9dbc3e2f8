"""The cross-reference file that goes with a BLUPF90 SNP file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from vcest.io.genotypes.calls import Calls
from vcest.io.samples import distinct_ids
from vcest.io.tables.grid import Grid
from vcest.io.tables.ids import whole_number_ids
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, first_few, first_repeat, lookup
from vcest.runtime.errors import InputError
from vcest.runtime.finding import Finding


def renamed(calls: Calls, path: Path) -> Calls:
    """With the IDs in the first column of a cross-reference file, which has a line for each animal in order."""
    grid = Grid(path)
    if len(grid) != len(calls.ids):
        raise InputError(
            f"{path}: {len(grid):,} lines for the {len(calls.ids):,} animals of {calls.path}. "
            "Give one for each, in its order."
        )
    table = Table(grid, ["id"], 0, wider=True)
    ids = distinct_ids(table, 0)
    if grid.widths.min() > 1 and not ids.equals(calls.ids):
        (original,) = whole_number_ids([grid.cells(slice(None), 1)], str(path))
        calls = replace(calls, doubt=_check_original_ids(calls, table, original))
    return replace(calls, ids=ids, families=None)


def _check_original_ids(calls: Calls, table: Table, original: Text) -> Finding | None:
    """The second column repeats the IDs of the genotype file. If not, it was written for another version of that.

    If it has none of them, the genotypes may have been renamed since, and that doubt is returned.
    """
    if first_repeat(original) is not None:
        return None  # some other column than IDs
    differs = np.array(pc.not_equal(original, calls.ids))
    if not differs.any():
        return None
    if (lookup(original, calls.ids) < 0).all():
        problem = (
            f"{table.path}: its original IDs ({first_few(original, 3)}) are not those of {calls.path} "
            f"({first_few(calls.ids, 3)}), and no genotyped parents show that its lines are in their order."
        )
        return Finding("stale_cross_reference", problem, "Renumber again, with these genotypes.", table.path)
    row = int(differs.argmax())
    raise InputError(
        f"{table.where(row)}: this line is for the animal {original[row]}, but the genotypes at that place in "
        f"{calls.path} are those of {calls.ids[row]}. The cross-reference file is from another version of the "
        "genotypes: renumber again."
    )
