"""PLINK's text fileset: a .ped with a line for each animal, and a .map with a line for each marker."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.pairs import AllelePairs
from vcest.io.genotypes.pieces import Cells, Lines, line_pieces
from vcest.io.samples import FamilyIds
from vcest.io.source import require
from vcest.io.tables.grid import Grid
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text
from vcest.runtime.arrays import Indices
from vcest.runtime.errors import InputError

_LEADING_COLUMNS = 6  # family, ID, sire, dam, sex and trait


def read_ped(path: Path, missing: Sequence[str] = ()) -> Calls:
    """Each marker has two columns of one allele, or one column of both (PLINK's compound genotypes)."""
    marker_map = _read_map(require(path))
    markers = marker_map.labels("marker")
    pairs = AllelePairs(path, missing)
    family_ids: list[Text] = []
    individual_ids: list[Text] = []
    line_numbers: list[Indices] = []
    columns = 0
    animals = 0
    for piece in line_pieces(path):
        lines = piece.filter(~piece.start_with("#"))
        if not len(lines):
            continue
        cells = Cells(lines)
        if not columns:
            compound = cells.widths[0] == _LEADING_COLUMNS + len(markers)
            columns = len(markers) if compound else 2 * len(markers)
        _require_columns(lines, cells, columns, marker_map)
        _add_animals(pairs, lines, cells, animals, markers)
        family_ids.append(cells.column(0))
        individual_ids.append(cells.column(1))
        line_numbers.append(lines.numbers)
        animals += len(lines)
    if not animals:
        raise InputError(f"{path}: the file is empty. Check that it was written in full.")

    families = FamilyIds(pa.concat_arrays(family_ids), pa.concat_arrays(individual_ids))
    return replace(
        pairs.calls(families.animal_ids(path, np.concatenate(line_numbers)), markers),
        chromosomes=marker_map.labels("chromosome"),
        positions=marker_map.labels("position"),
        families=families,
    )


def _read_map(ped: Path) -> Table:
    """The .map beside the .ped, either of which may be compressed. The distance in cM may be left out."""
    stem, _, compression = ped.name.rpartition(".ped")
    path = ped.with_name(f"{stem}.map{compression}")
    if not path.exists():
        path = ped.with_name(f"{stem}.map")
    grid = Grid(path, separator=" ")
    if grid.widths[0] == 3:
        return Table(grid, ["chromosome", "marker", "position"], 0)
    return Table(grid, ["chromosome", "marker", "cM", "position"], 0)


def _require_columns(lines: Lines, cells: Cells, columns: int, marker_map: Table) -> None:
    wrong = cells.widths != _LEADING_COLUMNS + columns
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(
            f"{lines.where(row)}: {cells.widths[row]:,} cells, but family, ID, sire, dam, sex, trait and the "
            f"{len(marker_map):,} markers of {marker_map.path} need {_LEADING_COLUMNS + columns:,}. "
            "The line is truncated or lacks one of those columns, or the .map is another file's: write both again."
        )


def _add_animals(pairs: AllelePairs, lines: Lines, cells: Cells, first_animal: int, markers: Text) -> None:
    def where(call: int) -> str:
        row, marker = divmod(call, len(markers))
        return f"{lines.where(row)}: animal {cells.column(1)[row]} at marker {markers[marker]}"

    columns = np.arange(_LEADING_COLUMNS, cells.widths[0])
    if len(columns) == len(markers):
        alleles = pairs.split(cells.block(columns), where)
    else:
        alleles = pairs.alleles(cells.block(columns)).reshape(-1, 2)
    pairs.add_block(slice(first_animal, first_animal + len(lines)), slice(0, len(markers)), alleles, where)
