"""Genotype files beside PLINK's .bed: digits, tables of dosages, .raw, .pgen and VCF."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from vcest.io.genotypes.calls import NO_CALL, NONE, ONE, TWO, Calls, pack_animals, read_plink
from vcest.io.matrices import distinct_ids
from vcest.io.source import read_bytes, require
from vcest.io.tables.grid import Grid
from vcest.io.tables.table import Table, below_header, trimmed
from vcest.io.tables.text import MISSING, Text, counting, first_repeat, is_number, numbers, text
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.errors import InputError, counted

_CODES = np.array([NONE, ONE, TWO, NO_CALL], np.uint8)
_RAW = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]


def read_genotypes(path: Path, missing: Sequence[str] = (), ids: Path | None = None, shared: bool = False) -> Calls:
    """``missing`` are more codes for a table of dosages.

    The first column of ``ids`` renames the animals, line by line.

    With ``shared``, each MPI process keeps only its share of the markers.
    """
    if path.suffix in (".bim", ".fam") or (not path.exists() and Path(f"{path}.bed").exists()):
        path = path.with_suffix(".bed") if path.exists() else Path(f"{path}.bed")
    if path.suffix in (".bed", ".pgen"):
        calls = read_plink(path, shared) if path.suffix == ".bed" else _read_pgen(path)
    elif path.name.endswith((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")):
        calls = _read_vcf(path)
    else:
        calls = _read_text(Grid(path), missing)
    if shared and not calls.own and 1 < ranks.count() <= len(calls.markers):
        own = ranks.share(len(calls.markers))
        calls = replace(
            calls,
            packed=calls.packed[own].copy(),
            fractions=None if calls.fractions is None else calls.fractions[own].copy(),
            own=own,
        )
    if ids is None:
        return calls
    grid = Grid(ids)
    if len(grid) != len(calls.ids):
        raise InputError(
            f"{ids}: {len(grid):,} lines for the {len(calls.ids):,} animals of {path}. Give one for each, in its order."
        )
    return replace(calls, ids=distinct_ids(Table(grid, ["id"], 0, wider=True), 0))


class _Packer:
    """Gathers dosages into whole calls, and what is left over if any is fractional."""

    def __init__(self, path: Path, ids: Text, markers: Text) -> None:
        none, packed = text([None] * len(markers)), np.zeros((len(markers), -(-len(ids) // 4)), np.uint8)
        self.calls = Calls(path, ids, markers, none, none, none, none, packed)
        self.fractions: Array | None = None

    def add(self, dosages: Array, animal: int = 0, marker: int = 0, lines: Array | None = None) -> None:
        """``dosages`` (animals by markers, NaN for none) start at this animal and marker."""
        calls, rows, columns = (
            self.calls,
            slice(animal, animal + len(dosages)),
            slice(marker, marker + dosages.shape[1]),
        )
        if len(bad := np.argwhere((dosages < 0) | (dosages > 2))):
            i, k = bad[0]
            raise InputError(
                f"{calls.path}{'' if lines is None else f', line {lines[animal + i]}'}: "
                f"animal {calls.ids[animal + i]} has {dosages[i, k]:g} at "
                f"marker {calls.markers[marker + k]}. Dosages lie from 0 to 2; list a code for no call under "
                "genotypes.missing."
            )
        whole = np.rint(dosages)
        pack_animals(
            np.ascontiguousarray(_CODES[np.nan_to_num(whole, nan=3).astype(np.uint8)]), animal, calls.packed[columns]
        )
        if (left := np.nan_to_num(dosages - whole)).any():
            if self.fractions is None:
                self.fractions = np.zeros((len(calls.markers), len(calls.ids)), np.float32)
            self.fractions[columns, rows] = left.T

    def done(self, **described: Iterable[str]) -> Calls:
        return replace(
            self.calls, fractions=self.fractions, **{name: text(values) for name, values in described.items()}
        )


def _read_text(grid: Grid, missing: Sequence[str]) -> Calls:
    head = trimmed(grid.row(0))
    if len(head) <= 2 and np.median(grid.widths) <= 3 and not trimmed(grid.row(len(grid) - 1))[2:]:
        named = len(head) == 2 and not head[1][0].isdecimal() and len(grid) > 1
        return _read_digits(Table(grid, ["id", "genotypes"], int(named)))
    raw = [name.lstrip("#") for name in head[:6]] == _RAW
    first, codes = 6 if raw else 1, (*MISSING, *missing)
    named = any(cell not in codes and not is_number(cell) for cell in head[1:][:20]) or (
        len(head) > 3 and head[1:] == counting(len(head) - 1).to_pylist()
    )
    table = below_header(grid, 0) if named else Table(grid, ["id", *counting(len(head) - 1).to_pylist()], 0)
    names = table.names[first:]
    if raw and not (names and all("_" in name for name in names)):
        raise InputError(
            f"{grid.where(0)}: a .raw file names each column marker_allele. Write it with 'plink --recode A'."
        )
    packer = _Packer(
        grid.path,
        distinct_ids(table, 1 if raw else 0),
        text(name.rpartition("_")[0] if raw else name for name in names),
    )
    ids, markers = packer.calls.ids, packer.calls.markers
    for span in spans(len(table), CHUNK // len(names)):
        cells = grid.cells(slice(span.start + named, span.stop + named), np.arange(first, len(table.names)))

        def where(i: int, start: int = span.start) -> str:
            return (
                f"{table.where(start + i // len(names))}: animal {ids[start + i // len(names)]} at "
                f"marker {markers[i % len(names)]}"
            )

        packer.add(numbers(cells, where, missing=codes).reshape(-1, len(names)), span.start, lines=table.lines)
    alleles = [(*re.findall(r"[^(/)]+", name.rpartition("_")[2]), "0", "0") for name in names] if raw else []
    return (
        packer.done(counted=(pair[0] for pair in alleles), other=(pair[1] for pair in alleles))
        if raw
        else packer.done()
    )


def _read_digits(table: Table) -> Calls:
    """BLUPF90's form: an ID, then for each marker one digit, with 5 for no call, or a dosage of four characters."""
    ids, n, skip = distinct_ids(table, 0), len(table), len(table.grid) - len(table)
    pieces = [slice(span.start + skip, span.stop + skip) for span in spans(n, 256)]
    lengths = np.concatenate([pc.binary_length(table.grid.cells(piece, 1)) for piece in pieces])
    length = int(lengths.max() - np.bincount(lengths)[::-1].argmax())  # the commonest, and of those the longest
    step = 4 if table.grid.row(skip)[1][1:2] == "." and length % 4 == 0 else 1
    if len(odd := np.flatnonzero((lengths != length) | (lengths == 0))):
        raise InputError(
            f"{table.where(odd[0])}: animal {ids[odd[0]]} has {lengths[odd[0]] // step:,} genotypes and the others "
            f"{length // step:,}. "
            "The line is truncated or from another chip: mend it, with 5 for each missing call."
        )
    packer, codes = _Packer(table.path, ids, counting(length // step)), np.full(256, 4, np.uint8)
    codes[list(b"0125")] = _CODES
    for piece in pieces:
        start, digits = (
            piece.start - skip,
            np.frombuffer(table.grid.cells(piece, 1).buffers()[2], np.uint8).reshape(-1, length // step, step),
        )
        good = codes[digits[:, :, 0]] < 4
        if step == 4:
            good &= (digits[:, :, 1] == ord(".")) & (digits[:, :, 2:] - ord("0") < 10).all(2)
        if not good.all():
            row, marker = np.argwhere(~good)[0]
            raise InputError(
                f"{table.where(start + row)}: animal {ids[start + row]} has "
                f"'{digits[row, marker].tobytes().decode(errors='replace')}' "
                f"at marker {marker + 1}. Calls are 0, 1 or 2, and 5 for none."
            )
        if step == 1:
            pack_animals(codes[digits[:, :, 0]], start, packer.calls.packed)
        else:
            hundredths = (digits.astype(int) - ord("0")) @ [100, 0, 10, 1]
            packer.add(np.where(hundredths == 500, np.nan, hundredths / 100), start, lines=table.lines)
    return packer.done()


def _library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: reading this format needs {name}. Install vcest with its 'formats' extra, or convert the "
            "file to .bed."
        ) from None


def _sample_ids(path: Path, names: Iterable[str]) -> Text:
    ids = text(names)
    if not len(ids) or (repeat := first_repeat(ids)):
        raise InputError(
            f"{path}: "
            f"{f'the sample {ids[repeat[0]]} appears twice' if len(ids) and repeat else 'there are no samples'}. "
            "Mend the file."
        )
    return ids


def _plink2_table(path: Path, usual: list[str]) -> dict[str, list[str]]:
    """The columns of a .psam or .pvar, which without a header are those of a .fam or .bim."""
    rows = [
        line.split()
        for line in read_bytes(path).decode(errors="replace").splitlines()
        if line.strip() and not line.startswith("##")
    ]
    names = [name.lstrip("#") for name in rows.pop(0)] if rows and rows[0][0].startswith("#") else usual
    if not rows or any(len(row) < len(names) for row in rows) or usual[1] not in names:
        raise InputError(f"{path}: it is empty or has short lines. Write the fileset again with 'plink2 --make-pgen'.")
    return {name: [row[n] for row in rows] for n, name in enumerate(names)}


def _read_pgen(path: Path) -> Calls:
    """The counted allele is ALT, as in the .bed that plink2 would write."""
    samples, variants = (
        _plink2_table(require(path).with_suffix(".psam"), _RAW),
        _plink2_table(path.with_suffix(".pvar"), ["CHROM", "ID", "CM", "POS", "ALT", "REF"]),
    )
    packer = _Packer(path, _sample_ids(path, samples["IID"]), text(variants["ID"]))
    n, m = len(packer.calls.ids), len(packer.calls.markers)
    if several := [name for name, alleles in zip(variants["ID"], variants["ALT"]) if "," in alleles]:
        raise InputError(
            f"{path}: marker {several[0]} has more than two alleles. "
            "Leave such markers out with 'plink2 --max-alleles 2'."
        )
    try:
        with _library("pgenlib", path).PgenReader(bytes(path), n, m) as reader:
            for span in spans(m, CHUNK // n):
                block = np.empty((span.stop - span.start, n))
                for row, marker in zip(block, range(span.start, span.stop)):
                    reader.read_dosages(marker, row)
                packer.add(np.where(block == -9, np.nan, block).T, marker=span.start)
    except RuntimeError as error:
        raise InputError(
            f"{path}: it is truncated, or its .psam or .pvar is another file's ({str(error).strip()}). "
            "Copy all three again."
        ) from None
    return packer.done(
        chromosomes=variants["CHROM"], positions=variants["POS"], counted=variants["ALT"], other=variants["REF"]
    )


def _read_vcf(path: Path) -> Calls:
    """The counted allele is ALT. Dosages (DS) are used where a marker has them, and otherwise calls (GT)."""
    library, parts, described, several = _library("cyvcf2", require(path)), list[Calls](), [], 0
    try:
        reader = library.VCF(str(path))
        ids, rows = _sample_ids(path, reader.samples), list[tuple[str, Array]]()
        for variant in reader:
            if len(variant.ALT) > 1:
                several += 1
                continue
            name = variant.ID or f"{variant.CHROM}:{variant.POS}"
            rows.append((name, _vcf_dosages(variant, name, ids, path)))
            described.append((name, variant.CHROM, str(variant.POS), (variant.ALT or ["0"])[0], variant.REF))
            if len(rows) * len(ids) >= CHUNK:
                parts, rows = [*parts, _vcf_part(path, ids, rows)], []
    except InputError:
        raise
    except Exception as error:  # cyvcf2 raises this very class
        raise InputError(
            f"{path}: not a whole VCF file; it fails after {counted(len(described), 'marker')} ({error}). "
            "Write it again."
        ) from None
    if several:
        journal.warn(f"{path}: {counted(several, 'marker')} with more than two alleles left out.")
    if not described:
        raise InputError(f"{path}: it has no marker with two alleles. Check the file.")
    parts += [_vcf_part(path, ids, rows)] if rows else []
    fractions = None
    if any(part.fractions is not None for part in parts):
        fractions = np.vstack(
            [np.zeros((len(p.markers), len(ids)), np.float32) if p.fractions is None else p.fractions for p in parts]
        )
    names, chromosomes, positions, alternative, reference = map(text, zip(*described))
    return Calls(
        path,
        ids,
        names,
        chromosomes,
        positions,
        alternative,
        reference,
        np.vstack([part.packed for part in parts]),
        fractions,
    )


def _vcf_part(path: Path, ids: Text, rows: list[tuple[str, Array]]) -> Calls:
    packer = _Packer(path, ids, text(name for name, _ in rows))
    packer.add(np.transpose([row for _, row in rows]))
    return packer.done()


def _vcf_dosages(variant: Any, name: str, ids: Text, path: Path) -> Array:
    dosages = variant.format("DS")[:, 0].astype(float) if "DS" in variant.FORMAT else np.full(len(ids), np.nan)
    if "GT" not in variant.FORMAT:
        return dosages
    alleles = variant.genotype.array()[:, :-1]
    if len(bad := np.argwhere(alleles > 1)) or alleles.shape[1] > 2:
        raise InputError(
            f"{path}: animal {ids[int(bad[0, 0]) if len(bad) else 0]} has no diploid call of two alleles at marker "
            f"{name}. Leave the marker out."
        )
    # A haploid call counts twice, as in PLINK.
    second = np.where(alleles[:, -1] == -2, alleles[:, 0], alleles[:, -1])
    return np.where(
        np.isnan(dosages), np.where(np.minimum(alleles[:, 0], second) < 0, np.nan, alleles[:, 0] + second), dosages
    )
