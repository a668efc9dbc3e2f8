"""Matching new genotypes to saved marker effects: by the markers' names, and by the allele that is counted."""

import numpy as np

from vcest.io.genotypes.calls import Calls
from vcest.io.tables.table import Table
from vcest.io.tables.text import encode, first_repeat, join, lookup, some
from vcest.runtime import journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted

_STRAND = {"A": "T", "T": "A", "C": "G", "G": "C"}


def match_markers(table: Table, calls: Calls) -> tuple[Indices, Mask]:
    """For each line of a ``markers.txt``: its marker's place in the calls, and whether they count the other allele.

    The table needs the columns marker, allele, other_allele, frequency and panel.
    """
    names, panel = table.text("marker"), int(table.numbers("panel")[0])
    if calls.counted.null_count and len(calls.markers) != panel:
        raise InputError(
            f"{calls.path}: {len(calls.markers):,} markers, but the panel of {table.path} had {panel:,}. "
            "Impute to that panel first."
        )
    if repeat := first_repeat(calls.markers):
        raise InputError(
            f"{calls.path}: two markers are called '{calls.markers[repeat[0]]}', so they cannot be matched by name. "
            "Rename them."
        )
    own = lookup(names, calls.markers)
    if len(absent := encode(names.filter(own < 0))[0]):
        raise InputError(
            f"{calls.path}: this is another marker panel: it lacks {counted(len(absent), 'marker')} of {table.path}: "
            f"{some(absent)}. Impute to the evaluation's panel first."
        )
    alleles = [
        table.text("allele"),
        table.text("other_allele"),
        *(side.take(own).fill_null("NA") for side in (calls.counted, calls.other)),
    ]
    cases, case = encode(join(alleles, "\t"))
    verdicts = np.array([_orientation(*text.upper().split("\t")) for text in cases.to_pylist()])[case]
    if len(bad := np.flatnonzero(verdicts == 0)):
        a, b, c, d = (side[int(bad[0])] for side in alleles)
        raise InputError(
            f"{calls.path}: marker {names[int(bad[0])]} has alleles {c}/{d}, but {a}/{b} in {table.where(bad[0])}. "
            "Code the new genotypes with the evaluation's alleles."
        )
    if (abs(verdicts) == 2).any():
        journal.warn(
            f"{calls.path}: some markers are on the other strand, and were matched so. "
            "A/T and C/G markers cannot show it, and are taken as written."
        )
    return own, verdicts < 0


def _orientation(counted_then: str, other_then: str, counted_now: str, other_now: str) -> int:
    """1 if the same allele is counted, -1 if the other, twice that on the other strand, and 0 if they do not match."""
    for strand, (a, b) in ((1, (counted_then, other_then)), (2, (_STRAND.get(counted_then), _STRAND.get(other_then)))):
        for sign, (first, second) in ((1, (a, b)), (-1, (b, a))):
            # PLINK writes 0 for an allele that it has not seen.
            if counted_now in (first, "0", ".") and other_now in (second, "0", "."):
                return sign * strand
    return 0
