"""Tables with a row for each animal, in whichever coding: dosages, -1/0/1, AA/AG, or two columns of alleles.

PLINK's .raw files are such tables. The coding is told from the whole content, unless the user names it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vcest.io.genotypes.calls import UNSEEN_ALLELE, Calls
from vcest.io.genotypes.pairs import POLYPLOID_CALL, AllelePairs
from vcest.io.genotypes.tabular.layout import LETTER_ALLELE, LETTER_CALL, GenotypeTable, find_layout
from vcest.io.genotypes.tabular.numeric import number_blocks, read_numbers, refuse_doubtful_coding
from vcest.io.tables.grid import Grid
from vcest.io.tables.text import MISSING, Text, among, encode, is_number, text
from vcest.runtime import journal
from vcest.runtime.errors import InputError

_SAMPLE_CELLS = 1 << 16  # enough to tell most codings apart at a glance
_FEWEST_TO_SUSPECT_PAIRS = 12  # cells; fewer dosages may lack a 0 by chance


def read_genotype_table(grid: Grid, missing: Sequence[str] = (), coding: str = "auto") -> Calls:
    """The calls of a table in any layout and coding. ``missing`` are more codes for no call."""
    layout = find_layout(grid, missing).without_dominance_columns()
    if _is_raw(layout):
        calls = _with_raw_alleles(read_numbers(layout, missing, "dosages"), layout)
    else:
        calls = _read_calls(layout, missing, coding)
    return replace(calls, families=layout.families)


def _is_raw(layout: GenotypeTable) -> bool:
    return {"IID", "PAT", "MAT"} <= set(layout.table.names[:6])


def _read_calls(layout: GenotypeTable, missing: Sequence[str], coding: str) -> Calls:
    """Letters show in the first rows. Numbered alleles and -1/0/1 calls are told from the whole table."""
    if coding == "auto":
        _, cells = next(layout.blocks(_SAMPLE_CELLS))
        coded = cells.filter(~among(cells, (*MISSING, *missing)))
        # Polyploid calls go the same way, to be refused by name.
        if _mostly(coded, LETTER_CALL) or _mostly(coded, POLYPLOID_CALL) or _has_joined_digits(coded):
            return _read_joined_alleles(layout, missing)
        if _mostly(coded, LETTER_ALLELE):
            _require_two_letters_a_marker(layout)
            coding = "allele_pairs"
        elif _has_numbered_alleles(layout, missing):
            coding = "allele_pairs"
    if coding == "allele_pairs":
        return _read_column_pairs(layout, missing)
    return read_numbers(layout, missing, coding)


def _mostly(cells: Text, pattern: re.Pattern[str]) -> bool:
    """Whether the cells of this pattern outnumber those that are numbers other than 0, which may mean no allele."""
    distinct, codes = encode(cells)
    counts = np.bincount(codes, minlength=len(distinct))
    commonest = np.argsort(-counts)[:100]
    matching = 0
    numeric = 0
    for cell, count in zip(distinct.take(commonest).to_pylist(), counts[commonest]):
        if pattern.fullmatch(cell):
            matching += count
        elif cell.strip("0") and is_number(cell):
            numeric += count
    return matching > numeric


def _has_joined_digits(cells: Text) -> bool:
    """Calls written 11, 12 and 22, with 0 or 00 for none."""
    distinct = set(encode(cells)[0].to_pylist()) - {"0", "00"}
    return len(distinct) > 1 and distinct <= {"11", "12", "21", "22"}


def _zero_is_allele(layout: GenotypeTable, missing: Sequence[str]) -> bool:
    """0 stands for no allele, unless the only other allele is 1."""
    digits = set()
    for _, cells in layout.blocks(_SAMPLE_CELLS):
        distinct = set(encode(cells)[0].to_pylist()) - {*MISSING, *missing}
        digits |= set("".join(distinct)) - set("/|.-")
        if not digits <= {"0", "1"}:
            return False
    return True


def _read_joined_alleles(layout: GenotypeTable, missing: Sequence[str]) -> Calls:
    pairs = AllelePairs(layout.table.path, missing, _zero_is_allele(layout, missing))
    for animals, cells in layout.blocks():
        where = partial(layout.where, animals)
        pairs.add_block(animals, slice(0, len(layout.names)), pairs.split(cells, where), where)
    return pairs.calls(layout.ids, text(layout.names))


def _read_column_pairs(layout: GenotypeTable, missing: Sequence[str]) -> Calls:
    path = layout.table.path
    if len(layout.columns) % 2:
        raise InputError(
            f"{path}: {len(layout.columns):,} columns follow the ID, but alleles in pairs need an even number. "
            "Keep only the IDs and the alleles."
        )
    markers = layout.markers_of_column_pairs() or [str(number + 1) for number in range(len(layout.columns) // 2)]
    journal.note(f"{path}: read as {len(markers):,} markers with two columns each, one for each allele")
    pairs = AllelePairs(path, missing, _zero_is_allele(layout, missing))
    for animals, cells in layout.blocks():

        def where(call: int, animals: slice = animals) -> str:
            return layout.where(animals, 2 * call)

        pairs.add_block(animals, slice(0, len(markers)), pairs.alleles(cells).reshape(-1, 2), where)
    return pairs.calls(layout.ids, text(markers))


def _require_two_letters_a_marker(layout: GenotypeTable) -> None:
    """Single letters may also be whole calls, as in A/H/B, in IUPAC's codes or in inbred lines."""
    if layout.named and layout.markers_of_column_pairs() is None:
        raise InputError(
            f"{layout.table.path}: its cells hold one letter each, but the header does not name the columns in pairs. "
            "If a column is a marker, write each call with both alleles, as in AA, AG and GG. "
            "If two columns are, set genotypes.coding to allele_pairs."
        )


def _has_numbered_alleles(layout: GenotypeTable, missing: Sequence[str]) -> bool:
    """Whether two columns of numbers make a marker. Where header and content leave it in doubt, say so."""
    path = layout.table.path
    if len(layout.columns) % 2:
        return False
    if layout.markers_of_column_pairs() is not None:
        if _zero_is_allele(layout, missing) or _zeros_come_in_pairs(layout, missing):
            return True
        if len(layout.columns) > 2:
            refuse_doubtful_coding(
                path,
                f"the header names the columns in pairs ({', '.join(layout.names[:2])}), but the values are those of "
                "dosages.",
                "Set genotypes.coding to dosages or to allele_pairs to settle it.",
            )
        return False
    if len(layout.ids) * len(layout.columns) < _FEWEST_TO_SUSPECT_PAIRS or not _zeros_come_in_pairs(layout, missing):
        return False
    doubt = f"{path}: its values look like alleles with two columns a marker, since no 0 stands alone"
    remedy = "Set genotypes.coding to allele_pairs if they are, or to dosages if each column is a marker."
    if not layout.named:
        raise InputError(f"{doubt}. {remedy}")
    journal.warn(f"{doubt}; but the header names each column, so they are read as dosages. {remedy}")
    return False


def _zeros_come_in_pairs(layout: GenotypeTable, missing: Sequence[str]) -> bool:
    """Whether the values are alleles from 1 to 4, two at most to a pair of columns, with 0 0 for no call."""
    seen = np.zeros((len(layout.columns) // 2, 5), bool)
    for _, values in number_blocks(layout, missing, _SAMPLE_CELLS):
        alleles = np.nan_to_num(values).reshape(len(values), -1, 2)
        if not np.isin(alleles, range(5)).all():
            return False
        is_zero = values.reshape(alleles.shape) == 0
        if (is_zero.any(2) & (alleles > 0).any(2)).any():
            return False
        seen[np.arange(len(seen))[:, None], alleles.astype(int)] = True
    return bool(seen[:, 1:].sum(1).max() == 2)


def _with_raw_alleles(calls: Calls, layout: GenotypeTable) -> Calls:
    """A .raw file names each column MARKER_A for the counted allele A, or MARKER_A(/G) with the other allele too."""
    if not all("_" in name for name in layout.names):
        raise InputError(
            f"{layout.table.grid.where(0)}: a .raw file names each column marker_allele. "
            "Write it with 'plink --recode A'."
        )
    markers = []
    counted = []
    other = []
    for name in layout.names:
        marker, _, ending = name.rpartition("_")
        alleles = [*re.findall(r"[^(/)]+", ending), UNSEEN_ALLELE, UNSEEN_ALLELE]
        markers.append(marker)
        counted.append(alleles[0])
        other.append(alleles[1])
    return replace(calls, markers=text(markers), counted=text(counted), other=text(other))
