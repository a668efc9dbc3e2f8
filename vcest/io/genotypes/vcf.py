"""VCF and BCF files, read through cyvcf2."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from vcest.io.genotypes.calls import UNSEEN_ALLELE, Calls
from vcest.io.genotypes.dosages import POLYPLOID_REMEDY, DosagePacker
from vcest.io.genotypes.optional import format_library
from vcest.io.genotypes.pieces import line_pieces, opening_text
from vcest.io.samples import require_samples
from vcest.io.source import require
from vcest.io.tables.text import Text, text
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, Indices, Mask
from vcest.runtime.errors import InputError, counted

# cyvcf2's codes beside the alleles' numbers: for '.', and for the second allele of a haploid call.
_NOT_CALLED = -1
_ABSENT = -2

_FIXED_COLUMNS = 9
_HEADER = """##fileformat=VCFv4.2
##FORMAT=<ID=GT,Number=1,Type=String,Description="Call">
##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"""
"""All that htslib needs to parse a line, but for the samples' names."""


@dataclass(frozen=True)
class _Marker:
    """One line of the file."""

    name: str
    chromosome: str
    position: str
    alternative: str
    reference: str
    dosages: Floats


def read_vcf(path: Path) -> Calls:
    """The counted allele is ALT. An animal's dosage (DS) is used where it has one, and otherwise its call (GT)."""
    library = format_library("cyvcf2", require(path))
    library.cyvcf2.set_htslib_log_level(0)  # or htslib would write to standard error
    is_binary = opening_text(path).startswith("bcf")
    ids, variants = _open_binary(library, path) if is_binary else _open_text(library, path)
    markers = _biallelic_markers(variants, ids, path)
    parts: list[Calls] = []
    while batch := list(islice(markers, 1 + CHUNK // len(ids))):
        parts.append(_pack(batch, ids, path))
    if not parts:
        raise InputError(f"{path}: it has no marker with two alleles. Check the file.")
    return _stack(parts)


def _open_binary(library: Any, path: Path) -> tuple[Text, Iterator[Any]]:
    """The samples of a BCF file, and its variants."""
    try:
        reader = library.VCF(str(path))
    except Exception as error:  # cyvcf2 raises this very class
        raise _damaged(path, 0, error) from None
    return require_samples(text(reader.samples), path), reader


def _open_text(library: Any, path: Path) -> tuple[Text, Iterator[Any]]:
    """The samples of a VCF file, and its variants.

    htslib is handed one whole line of calls at a time. Left to read the file, it crashes on any other line.
    """
    lines = _lines(path)
    where, column_names = next(lines, (str(path), ""))
    if not column_names.startswith("#CHROM\t"):
        raise InputError(f"{where}: a VCF file needs the line #CHROM, with tabs, above its calls. Write it again.")
    samples = _samples(column_names)
    ids = require_samples(text(samples), path)
    parser = library.Writer.from_string(os.devnull, _HEADER + "\t".join(map(str, range(len(ids)))) + "\n")
    return ids, _parsed(parser, lines, samples)


def _lines(path: Path) -> Iterator[tuple[str, str]]:
    """The place and the text of each line that is neither empty nor meta-information."""
    for piece in line_pieces(path):
        lines = piece.filter(~piece.start_with("##"))
        for row, line in enumerate(lines.text.to_pylist()):
            yield lines.where(row), line.rstrip()


def _samples(column_names: str) -> list[str]:
    return column_names.split("\t")[_FIXED_COLUMNS:]


def _parsed(parser: Any, lines: Iterator[tuple[str, str]], samples: list[str]) -> Iterator[Any]:
    """Files that were joined end to end may have further markers of the same samples."""
    columns = _FIXED_COLUMNS + len(samples)
    of_earlier_files: set[tuple[str, ...]] = set()
    of_this_file: set[tuple[str, ...]] = set()
    for where, line in lines:
        if line.startswith("#CHROM"):
            if _samples(line) != samples:
                raise InputError(
                    f"{where}: another VCF file begins here, whose samples are others or in another order. "
                    "Join the files with 'bcftools merge' or 'bcftools concat'."
                )
            of_earlier_files |= of_this_file
            of_this_file = set()
            continue
        cells = line.count("\t") + 1
        if cells != columns:
            raise InputError(
                f"{where}: {counted(cells, 'cell')}, but the line #CHROM has {columns:,}. "
                "It is not a whole VCF file: write it again."
            )
        marker = tuple(line.split("\t", 5)[:5])  # its chromosome, position, name and alleles
        if marker in of_earlier_files:
            raise InputError(f"{where}: the marker {' '.join(marker)} is in two of the joined files. Keep one.")
        of_this_file.add(marker)
        try:
            yield parser.variant_from_string(line)
        except Exception:
            raise InputError(f"{where}: a position, call or dosage cannot be read. Write the file again.") from None


def _damaged(path: Path, markers_read: int, error: Exception) -> InputError:
    return InputError(
        f"{path}: not a whole VCF file; it fails after {counted(markers_read, 'marker')} ({error}). Write it again."
    )


def _biallelic_markers(variants: Iterator[Any], ids: Text, path: Path) -> Iterator[_Marker]:
    markers_read = 0
    multiallelic = 0
    try:
        for variant in variants:
            if len(variant.ALT) > 1:
                multiallelic += 1
                continue
            name = variant.ID or f"{variant.CHROM}:{variant.POS}"
            alternative = variant.ALT[0] if variant.ALT else UNSEEN_ALLELE
            dosages = _dosages(variant, name, ids, path)
            yield _Marker(name, variant.CHROM, str(variant.POS), alternative, variant.REF, dosages)
            markers_read += 1
    except InputError:
        raise
    except Exception as error:
        raise _damaged(path, markers_read, error) from None
    if multiallelic:
        journal.warn(f"{path}: {counted(multiallelic, 'marker')} with more than two alleles left out.")


def _dosages(variant: Any, name: str, ids: Text, path: Path) -> Floats:
    """Each animal's copies of ALT. A haploid allele counts twice, as in PLINK."""
    dosages = np.full(len(ids), np.nan)
    if "DS" in variant.FORMAT:
        dosages = variant.format("DS", "Float")[:, 0].astype(float)
    if "GT" not in variant.FORMAT:
        return dosages
    alleles = variant.genotype.array()[:, :-1]  # the last column is the phase
    _require_diploid(alleles, name, ids, path)
    first = alleles[:, 0]
    second = alleles[:, -1]
    single = (second == _ABSENT) | (alleles.shape[1] == 1)
    second = np.where(single, first, second)
    called = (first >= 0) & (second >= 0)

    haploid = _haploid_animals(first, single)
    # Some programs write haploid dosages from 0 to 2 already.
    if not (dosages[haploid] > 1).any():
        dosages[haploid] *= 2
    from_calls = np.isnan(dosages) & called
    dosages[from_calls] = (first + second)[from_calls]
    return dosages


def _haploid_animals(first: Indices, single: Mask) -> Mask:
    """A lone '.' also stands for a missing diploid call, so it is haploid only if all the called animals are."""
    called_haploid = single & (first != _NOT_CALLED)
    if single.all() and called_haploid.any():
        return single
    return called_haploid


def _require_diploid(alleles: Indices, name: str, ids: Text, path: Path) -> None:
    if alleles.shape[1] > 2:
        animal = int((alleles[:, 2] != _ABSENT).argmax())
        raise InputError(f"{path}: animal {ids[animal]} has a polyploid call at marker {name}. {POLYPLOID_REMEDY}")
    undeclared = (alleles > 1).any(1)
    if undeclared.any():
        raise InputError(
            f"{path}: animal {ids[int(undeclared.argmax())]} has an allele at marker {name} that is neither its REF "
            "nor its ALT. Leave the marker out."
        )


def _pack(markers: list[_Marker], ids: Text, path: Path) -> Calls:
    packer = DosagePacker(path, ids, text(marker.name for marker in markers))
    packer.add(np.transpose([marker.dosages for marker in markers]))
    return replace(
        packer.calls(),
        chromosomes=text(marker.chromosome for marker in markers),
        positions=text(marker.position for marker in markers),
        counted=text(marker.alternative for marker in markers),
        other=text(marker.reference for marker in markers),
    )


def _stack(parts: list[Calls]) -> Calls:
    """Runs of markers of the same animals, as one."""
    fractions = None
    if any(part.fractions is not None for part in parts):
        fractions = np.vstack([_fractions_or_zeros(part) for part in parts])
    return replace(
        parts[0],
        markers=pa.concat_arrays([part.markers for part in parts]),
        chromosomes=pa.concat_arrays([part.chromosomes for part in parts]),
        positions=pa.concat_arrays([part.positions for part in parts]),
        counted=pa.concat_arrays([part.counted for part in parts]),
        other=pa.concat_arrays([part.other for part in parts]),
        packed=np.vstack([part.packed for part in parts]),
        fractions=fractions,
    )


def _fractions_or_zeros(calls: Calls) -> Floats:
    if calls.fractions is None:
        return np.zeros((len(calls.markers), len(calls.ids)), np.float32)
    return calls.fractions
