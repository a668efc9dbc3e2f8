"""The files that go with a BLUPF90 SNP file: its cross-reference file and its map."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from vcest.io.genotypes.calls import Calls
from vcest.io.samples import distinct_ids
from vcest.io.tables.grid import Grid
from vcest.io.tables.ids import whole_number_ids
from vcest.io.tables.table import Table, trimmed
from vcest.io.tables.text import Text, first_few, first_repeat, lookup
from vcest.runtime import journal
from vcest.runtime.errors import InputError

_CHROMOSOME_HEADERS = ("chr", "chrom", "chromosome")
_POSITION_HEADERS = ("pos", "position")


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
        _check_original_ids(calls, table, original)
    return replace(calls, ids=ids, families=None)


def _check_original_ids(calls: Calls, table: Table, original: Text) -> None:
    """The second column repeats the IDs of the genotype file. If not, it was written for another version of that."""
    if first_repeat(original) is not None:
        return  # some other column than IDs
    differs = np.array(pc.not_equal(original, calls.ids))
    if not differs.any():
        return
    if (lookup(original, calls.ids) < 0).all():
        journal.warn(
            f"{table.path}: its original IDs ({first_few(original, 3)}) are not those of {calls.path} "
            f"({first_few(calls.ids, 3)}). The lines are paired in order, which could not be checked."
        )
        return
    row = int(differs.argmax())
    raise InputError(
        f"{table.where(row)}: this line is for the animal {original[row]}, but the genotypes at that place in "
        f"{calls.path} are those of {calls.ids[row]}. The cross-reference file is from another version of the "
        "genotypes: renumber again."
    )


def with_map(calls: Calls, path: Path) -> Calls:
    """With the chromosomes and positions of a BLUPF90 map, which has a line for each marker in order.

    A header names the columns CHR and POS. Without one, they follow the marker's number. The markers keep their names.
    """
    grid = Grid(path)
    names = [name.lower() for name in trimmed(grid.row(0))]
    chromosome = next((name for name in names if name in _CHROMOSOME_HEADERS), None)
    if chromosome is None:
        table = Table(grid, ["marker", "chr", "pos"], 0, wider=True)
    else:
        table = Table(grid, names, 1, wider=True)
    if len(table) != len(calls.markers):
        journal.warn(
            f"{path} is not used: it has {len(table):,} markers, and {calls.path} has {len(calls.markers):,}. "
            "Give a line for each, in its order."
        )
        return calls
    calls = replace(calls, chromosomes=table.labels(chromosome or "chr"))
    position = next((name for name in table.names if name in _POSITION_HEADERS), None)
    return replace(calls, positions=table.labels(position)) if position else calls
