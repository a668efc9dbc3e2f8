"""Matching new genotypes to saved marker effects: by the markers' names, and by the allele that is counted."""

import re
from enum import Enum
from typing import NamedTuple

import numpy as np

from vcest.genomic.packed import count_calls
from vcest.io.genotypes.calls import UNSEEN_ALLELE, Calls
from vcest.io.tables.table import Table
from vcest.io.tables.text import encode, first_few, first_repeat, join, lookup
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.runtime.errors import InputError, counted

_UNNAMED = "NA"  # both alleles of a format that names none
_COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
_ALPHABETS = [re.compile(pattern) for pattern in ("[ACGT*]+", "[AB]", "[1-4]", "[ID]")]
_FALSE_ALARMS = 1e-3  # the chance that the check of frequencies names a marker of a sound file, at the most
_LEAST_DRIFT = 0.01  # as Fst, between the evaluation's animals and the new ones

_NO_MATCH = "Give the new genotypes in the evaluation's format, with its alleles."
_IN_DOUBT = (
    "That does not tell whether the same allele is counted. Give the new genotypes with both alleles named: "
    "as a .bed, or from 'plink --recode A include-alt'."
)


class Alleles(NamedTuple):
    """A marker's alleles in one file, with None for one that the file does not give."""

    counted: str | None
    other: str | None

    @classmethod
    def of(cls, counted: str, other: str) -> "Alleles":
        unknown = (UNSEEN_ALLELE, ".", "")
        return cls(*(None if allele in unknown else allele.upper() for allele in (counted, other)))

    def swapped(self) -> "Alleles":
        return Alleles(self.other, self.counted)

    def on_other_strand(self) -> "Alleles | None":
        if not all(allele is None or allele in _COMPLEMENT for allele in self):
            return None
        return Alleles(*(_COMPLEMENT.get(allele or "") for allele in self))

    def __str__(self) -> str:
        if self.counted == _UNNAMED:
            return "no named alleles"
        if self.counted and self.other:
            return f"alleles {self.counted}/{self.other}"
        if self.counted:
            return f"the counted allele {self.counted}"
        return f"the uncounted allele {self.other}" if self.other else "no known allele"


class Match(Enum):
    """How a marker's new alleles relate to those of the evaluation."""

    SAME = 0
    FLIPPED = 1  # the other allele is counted
    SAME_ON_OTHER_STRAND = 2
    FLIPPED_ON_OTHER_STRAND = 3
    IN_DOUBT = 4
    NONE = 5


def match_markers(table: Table, calls: Calls) -> tuple[Indices, Mask]:
    """For each line of a ``markers.txt``: its marker's place in the calls, and whether they count the other allele.

    The table needs the columns marker, allele, other_allele, frequency and panel. A marker whose alleles do not
    settle the sign of its effect is refused. Where neither file names alleles, the frequencies are compared.
    """
    markers = _find_markers(table, calls)
    columns = [
        table.text("allele"),
        table.text("other_allele"),
        calls.counted.take(markers).fill_null(_UNNAMED),
        calls.other.take(markers).fill_null(_UNNAMED),
    ]
    distinct, case_of_line = encode(join(columns, "\t"))
    cases = [case.split("\t") for case in distinct.to_pylist()]
    saved = [Alleles.of(*case[:2]) for case in cases]
    new = [Alleles.of(*case[2:]) for case in cases]
    matches = np.array([match_alleles(*pair).value for pair in zip(saved, new)])[case_of_line]

    # The sign does not matter where no animal is called.
    in_doubt = matches == Match.IN_DOUBT.value
    if in_doubt.any():
        in_doubt &= count_calls(calls)[0][markers] > 0
    for refused, remedy in ((matches == Match.NONE.value, _NO_MATCH), (in_doubt, _IN_DOUBT)):
        if refused.any():
            line = int(refused.argmax())
            case = case_of_line[line]
            affected = len(np.unique(markers[refused]))
            raise InputError(
                f"{calls.path}: marker {calls.markers[int(markers[line])]} has {new[case]}, but {saved[case]} in "
                f"{table.where(line)} ({counted(affected, 'such marker')}). {remedy}"
            )
    if np.isin(matches, [Match.SAME_ON_OTHER_STRAND.value, Match.FLIPPED_ON_OTHER_STRAND.value]).any():
        journal.warn(
            f"{calls.path}: some markers are on the other strand, and were matched so. "
            "A/T and C/G markers cannot show it, and are taken as written."
        )
    if calls.counted.null_count:
        _check_frequencies(table, calls, markers)
    return markers, np.isin(matches, [Match.FLIPPED.value, Match.FLIPPED_ON_OTHER_STRAND.value])


def match_alleles(saved: Alleles, new: Alleles) -> Match:
    """Alleles that agree as written are taken so, also for A/T and C/G markers.

    A .raw file names only the counted allele. If one such file counts A and the other G, the second counts the
    other allele, on whichever strand. But if it counts T, that may be the other allele, or A on the other strand.
    """
    if _UNNAMED in (saved.counted, new.counted):
        return Match.SAME if saved.counted == new.counted else Match.NONE
    as_written = {Match.SAME: saved, Match.FLIPPED: saved.swapped()}
    possible = [match for match, alleles in as_written.items() if _may_be(alleles, new)]
    for match in possible:
        if _share_an_allele(as_written[match], new):
            return match
    complement = saved.on_other_strand()
    if complement is not None:
        for match, alleles in (
            (Match.SAME_ON_OTHER_STRAND, complement),
            (Match.FLIPPED_ON_OTHER_STRAND, complement.swapped()),
        ):
            if _may_be(alleles, new) and _share_an_allele(alleles, new):
                return Match.IN_DOUBT if possible else match
    known = [allele for allele in (*saved, *new) if allele]
    one_alphabet = any(all(alphabet.fullmatch(allele) for allele in known) for alphabet in _ALPHABETS)
    if len(possible) > 1:
        return Match.IN_DOUBT
    return possible[0] if possible and one_alphabet else Match.NONE


def _may_be(one: Alleles, other: Alleles) -> bool:
    """Whether the two can be the same alleles in the same order."""
    counted_alleles = {one.counted, other.counted} - {None}
    other_alleles = {one.other, other.other} - {None}
    return len(counted_alleles) <= 1 and len(other_alleles) <= 1 and not counted_alleles & other_alleles


def _share_an_allele(one: Alleles, other: Alleles) -> bool:
    return any(first is not None and first == second for first, second in zip(one, other))


def _find_markers(table: Table, calls: Calls) -> Indices:
    """Each line's marker among the calls, which must have them all."""
    names = table.text("marker")
    panel = int(table.numbers("panel")[0])
    if calls.counted.null_count and len(calls.markers) != panel:
        raise InputError(
            f"{calls.path}: {len(calls.markers):,} markers, but the panel of {table.path} had {panel:,}. "
            "Impute to that panel first."
        )
    repeat = first_repeat(calls.markers)
    if repeat is not None:
        raise InputError(
            f"{calls.path}: two markers are called '{calls.markers[repeat[0]]}', so they cannot be matched by name. "
            "Rename them."
        )
    markers = lookup(names, calls.markers)
    absent, _ = encode(names.filter(markers < 0))
    if len(absent):
        raise InputError(
            f"{calls.path}: this is another marker panel: it lacks {counted(len(absent), 'marker')} of {table.path}: "
            f"{first_few(absent)}. Impute to the evaluation's panel first."
        )
    return markers


def _check_frequencies(table: Table, calls: Calls, markers_of_lines: Indices) -> None:
    """Name the markers whose frequency is far nearer to that of the evaluation's other allele."""
    markers, lines = np.unique(markers_of_lines, return_index=True)
    all_called, all_copies = count_calls(calls)
    called = all_called[markers]
    frequency = all_copies[markers] / np.maximum(2 * called, 1)
    evidence = _evidence_of_flips(table.numbers("frequency")[lines], frequency, called)
    threshold = np.log(len(markers) / _FALSE_ALARMS)
    remedy = "Neither file names its alleles. Count the same allele as the evaluation did, or use a format that does."
    if evidence.sum() > threshold and (evidence > 0).mean() > 0.5:
        raise InputError(
            f"{calls.path}: at most markers its allele frequency mirrors that of {table.path}, so it seems to count "
            f"the other allele. {remedy}"
        )
    flipped = calls.markers.take(markers[evidence > threshold])
    if len(flipped):
        journal.warn(
            f"{calls.path}: at {counted(len(flipped), 'marker')} its allele frequency mirrors that of {table.path}, "
            f"so their effects may have the wrong sign: {first_few(flipped)}. {remedy}"
        )


def _evidence_of_flips(saved: Floats, new: Floats, called: Indices) -> Floats:
    """The log of the binomial likelihood ratio for the frequency 1 - p against p: k (2f - 1) log((1 - p) / p).

    Relatives share their alleles, so k is an effective number of alleles: at most twice the called animals, and at
    most 1 / (2 Fst), where Fst measures how far the new frequencies f lie from the nearer of p and 1 - p.
    """
    saved = np.clip(saved, 0.01, 0.99)
    distance = np.minimum(np.abs(new - saved), np.abs(new - (1 - saved)))
    drift = (distance**2 / (saved * (1 - saved)))[called > 0].sum() / max((called > 0).sum(), 1)
    alleles = np.minimum(2 * called, 1 / (2 * max(drift, _LEAST_DRIFT)))
    return alleles * (2 * new - 1) * np.log((1 - saved) / saved)
