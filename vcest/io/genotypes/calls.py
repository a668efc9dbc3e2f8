"""Genotypes at 2 bits a call, and PLINK's files, which hold them so."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vcest.io.samples import FamilyIds, distinct_ids
from vcest.io.source import require
from vcest.io.tables.grid import Grid
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text
from vcest.runtime import ranks
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError
from vcest.runtime.jit import at, kernel

BED_MAGIC = b"\x6c\x1b\x01"
TWO, NO_CALL, ONE, NONE = range(4)
"""PLINK's codes: the copies of the counted allele."""


@dataclass(frozen=True)
class Calls:
    """``packed`` has a row for each marker and four animals to a byte, the first in the lowest bits."""

    path: Path
    ids: Text
    markers: Text
    chromosomes: Text
    positions: Text
    counted: Text  # allele
    other: Text
    packed: Array
    fractions: Array | None = None  # markers by animals: what fractional dosages have beyond the nearest call
    own: slice | None = None  # under MPI, the markers whose rows this process holds
    families: FamilyIds | None = None

    def local(self, markers: Array) -> tuple[Array, "Calls", Array]:
        """Which of these markers this process holds, its own calls as a whole, and those markers' rows there."""
        own = self.own or slice(0, len(self.markers))
        held = (markers >= own.start) & (markers < own.stop)
        return held, replace(self, markers=self.markers[own], own=None), markers[held] - own.start

    def total(self, part: Array) -> Array:
        """Of the parts that the processes found from their own markers."""
        return ranks.summed(part) if self.own else part


def read_plink(path: Path, shared: bool = False) -> Calls:
    with require(path).open("rb") as handle:
        if handle.read(3) != BED_MAGIC:
            raise InputError(f"{path}: not a marker-major PLINK .bed file. Write it with 'plink --make-bed'.")
    fam = Table(Grid(path.with_suffix(".fam"), separator=" "), ["family", "id", "sire", "dam", "sex", "trait"], 0)
    columns = ["chromosome", "marker", "cM", "position", "counted", "other"]
    bim = Table(Grid(path.with_suffix(".bim"), separator=" "), columns, 0)
    shape, size = (len(bim), -(-len(fam) // 4)), path.stat().st_size
    if size != 3 + shape[0] * shape[1]:
        raise InputError(
            f"{path}: {size:,} bytes, but {len(fam):,} animals and {len(bim):,} markers need "
            f"{3 + shape[0] * shape[1]:,}. It is truncated, or the .bim or .fam is another file's: "
            "copy all three again."
        )
    own = ranks.share(len(bim)) if shared and len(bim) >= ranks.count() else slice(0, len(bim))
    packed = np.asarray(np.memmap(path, np.uint8, "c", 3 + own.start * shape[1], (own.stop - own.start, shape[1])))
    if len(fam) % 4 and len(np.unique(packed[:, -1] >> 2 * (len(fam) % 4))) > 2:
        raise InputError(f"{path}: it holds calls for more than the {len(fam):,} animals of its .fam. Copy both again.")
    markers, chromosomes, _, positions, counted, other = (bim.labels(column) for column in (1, 0, 2, 3, 4, 5))
    return Calls(
        path,
        distinct_ids(fam, "id"),
        markers,
        chromosomes,
        positions,
        counted,
        other,
        packed,
        own=own if len(packed) < len(bim) else None,
        families=FamilyIds(fam.labels("family"), fam.labels("id")),
    )


@kernel
def pack_animals(codes: Array, first: int, packed: Array) -> None:
    """Enter ``codes`` (animals by markers) in zeroed ``packed``, as the animals from ``first`` on."""
    for marker in range(codes.shape[1]):
        row = at(packed, marker * packed.shape[1])
        for i in range(len(codes)):
            row[(first + i) >> 2] |= codes[i, marker] << 2 * ((first + i) & 3)
