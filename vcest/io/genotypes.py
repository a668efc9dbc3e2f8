"""Genotype files, read into 2 bits a call."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from vcest.io.grid import Grid
from vcest.io.matrices import distinct_ids
from vcest.io.source import require
from vcest.io.table import Table
from vcest.io.text import Text, text
from vcest.runtime.arrays import Array, spans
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


def read_genotypes(path: Path) -> Calls:
    if path.suffix in (".bim", ".fam") or (not path.exists() and Path(f"{path}.bed").exists()):
        path = path.with_suffix(".bed") if path.exists() else Path(f"{path}.bed")
    return _read_plink(path) if path.suffix == ".bed" else _read_digits(path)


def _read_plink(path: Path) -> Calls:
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
    packed = np.asarray(np.memmap(path, np.uint8, "c", 3, shape))
    if len(fam) % 4 and len(np.unique(packed[:, -1] >> 2 * (len(fam) % 4))) > 2:
        raise InputError(f"{path}: it holds calls for more than the {len(fam):,} animals of its .fam. Copy both again.")
    described = (bim.labels(name) for name in ("marker", "chromosome", "position", "counted", "other"))
    return Calls(path, distinct_ids(fam, "id"), *described, packed=packed)  # type: ignore[misc]


def _read_digits(path: Path) -> Calls:
    """BLUPF90's form: an ID, then one digit for each marker, with 5 for no call."""
    table = Table(Grid(path, separator=" "), ["id", "genotypes"], 0)
    ids, n = distinct_ids(table, 0), len(table)
    lengths = np.concatenate([pc.binary_length(table.grid.cells(span, 1)) for span in spans(n, 1024)])
    m = int(lengths.max() - np.bincount(lengths)[::-1].argmax())  # the commonest, and of those the longest
    if len(odd := np.flatnonzero(lengths != m)):
        raise InputError(
            f"{table.where(odd[0])}: animal {ids[odd[0]]} has {lengths[odd[0]]:,} genotypes and the others {m:,}. "
            "The line is truncated or from another chip: mend it, with 5 for each missing call."
        )
    packed, codes = np.zeros((m, -(-n // 4)), np.uint8), np.full(256, 4, np.uint8)
    codes[list(b"0125")] = NONE, ONE, TWO, NO_CALL
    for span in spans(n, 256):
        digits = np.frombuffer(table.grid.cells(span, 1).buffers()[2], np.uint8).reshape(-1, m)
        block = codes[digits]
        if block.max() > 3:
            row, marker = np.argwhere(block > 3)[0]
            raise InputError(
                f"{table.where(span.start + row)}: animal {ids[span.start + row]} has '{chr(digits[row, marker])}' "
                f"at marker {marker + 1}. Calls are 0, 1 or 2, and 5 for none."
            )
        pack_animals(block, span.start, packed)
    return unmapped(path, ids, text(str(marker + 1) for marker in range(m)), packed)


def unmapped(path: Path, ids: Text, markers: Text, packed: Array) -> Calls:
    unknown = text([None] * len(markers))
    return Calls(path, ids, markers, unknown, unknown, unknown, unknown, packed)


@kernel
def pack_animals(codes: Array, first: int, packed: Array) -> None:
    """Enter ``codes`` (animals by markers) in zeroed ``packed``, as the animals from ``first`` on."""
    for marker in range(codes.shape[1]):
        row = at(packed, marker * packed.shape[1])
        for i in range(len(codes)):
            row[(first + i) >> 2] |= codes[i, marker] << 2 * ((first + i) & 3)
