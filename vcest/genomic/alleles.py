"""Matching new genotypes to saved marker effects: by the markers' names, and by the allele that is counted."""

import re
from enum import Enum
from typing import NamedTuple

import numpy as np

from vcest.genomic.frequencies import compare_frequencies
from vcest.genomic.packed import count_calls
from vcest.io.genotypes.calls import UNSEEN_ALLELE, Calls
from vcest.io.tables.text import encode, first_few, first_repeat, join, lookup
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.runtime.errors import InputError, counted
from vcest.runtime.finding import Finding
from vcest.store.run import ResultTable

_UNNAMED = "NA"  # both alleles of a format that names none
_COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}
_ALPHABETS = [re.compile(pattern) for pattern in ("[ACGT*]+", "[AB]", "[1-4]", "[ID]")]
_MOST_MIRRORED = 0.002  # the share of the markers that may be left out for it; as many again cannot be seen

_NO_MATCH = (
    "Give the new genotypes in the evaluation's format, with its alleles. If it is a final report with several "
    "codings, choose the evaluation's with genotypes.coding (top, forward, plus)."
)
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


class Strand(Enum):
    """What a marker's alleles show of the strand that the new file has."""

    SAME = 0
    OTHER = 1
    HIDDEN = 2  # it decides which allele is counted, but does not show, as with A/T and C/G
    NO_MATTER = 3


class Matching(NamedTuple):
    """For each line of a ``markers.txt``."""

    markers: Indices  # its marker's place in the calls
    is_flipped: Mask  # whether they count the other allele


def match_markers(table: ResultTable, calls: Calls) -> Matching:
    """The table needs the columns marker, allele, other_allele and panel.

    A marker whose alleles do not settle the sign of its effect is refused.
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
    is_flipped = np.isin(matches, [Match.FLIPPED.value, Match.FLIPPED_ON_OTHER_STRAND.value])
    strands = np.array([strand_of(*pair).value for pair in zip(saved, new)])[case_of_line]
    if _turns_hidden_markers(table, calls, markers, strands):
        is_flipped ^= strands == Strand.HIDDEN.value
    return Matching(markers, is_flipped)


def strand_of(saved: Alleles, new: Alleles) -> Strand:
    """By the orders in which the alleles may agree, as written and on the other strand."""
    complement = saved.on_other_strand()
    if complement is None or saved == (None, None) or new == (None, None):
        return Strand.NO_MATTER
    as_written, turned = ([_may_be(alleles, new), _may_be(alleles.swapped(), new)] for alleles in (saved, complement))
    if as_written == turned:
        return Strand.NO_MATTER
    if any(as_written) and any(turned):
        return Strand.HIDDEN
    return Strand.SAME if any(as_written) else Strand.OTHER


def _turns_hidden_markers(table: ResultTable, calls: Calls, markers: Indices, strands: Indices) -> bool:
    """Whether the markers that hide their strand are on the other: they are if all that show it are."""
    same, other, hidden = (
        calls.markers.take(np.unique(markers[strands == strand.value]))
        for strand in (Strand.SAME, Strand.OTHER, Strand.HIDDEN)
    )
    if not len(other):
        return False
    problem = f"{calls.path}: {counted(len(other), 'marker')} on the other strand than in {table.path}"
    if len(same) and len(hidden):
        problem += (
            f" ({first_few(other, 3)}), and {len(same):,} on the same. So the strand of {len(hidden):,} such as A/T "
            f"and C/G markers is not known: {first_few(hidden, 3)}."
        )
        remedy = "Write the new genotypes on the evaluation's strand, as with 'plink --flip'."
        findings.refuse(Finding("mixed_strands", problem, remedy, calls.path, ids=hidden))
        return False
    outcome = "They are matched so" + (f", and so are the {len(hidden):,} that cannot show it." if len(hidden) else ".")
    return findings.mend(Finding("other_strand", f"{problem}.", "", calls.path), "corrected", outcome)


def match_alleles(saved: Alleles, new: Alleles) -> Match:
    """Alleles that agree as written are taken so. For A/T and C/G markers the caller has to settle the strand.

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


def _find_markers(table: ResultTable, calls: Calls) -> Indices:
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


def check_frequencies(table: ResultTable, calls: Calls, matching: Matching) -> Mask:
    """Refuse calls whose frequencies cannot be the evaluation's. Returns the lines of a few markers to leave out."""
    markers, lines = np.unique(matching.markers, return_index=True)
    saved = observed_frequencies(table)[lines]
    if len(saved) > 1 and np.ptp(saved) == 0:
        journal.warn(
            f"{table.path} does not hold the evaluation's observed allele frequencies, so those of {calls.path} "
            "cannot be checked. Run blup again."
        )
        return np.zeros(len(table), bool)
    called, copies = (counts[markers] for counts in count_calls(calls))
    agreement = compare_frequencies(saved, called, np.where(matching.is_flipped[lines], 2 * called - copies, copies))
    mirrored = markers[agreement.is_mirrored]
    names = calls.markers.take(mirrored)
    remedy = "Check that the file's list of markers and alleles is the one that belongs to its calls."
    if calls.counted.null_count:
        remedy = "Give the evaluation's markers in its order, and count its alleles, or use a format that names them."
    if agreement.misplaced_share:
        problem = (
            f"{calls.path}: at about {agreement.misplaced_share:.0%} of the markers its allele frequencies have "
            f"nothing to do with those of {table.path}, so the markers seem to be in another order."
        )
        findings.refuse(Finding("other_frequencies", problem, remedy, calls.path))
    elif agreement.mirrored_share or len(mirrored):
        share = agreement.mirrored_share
        extent = f"about {share:.0%} of the markers" if share else counted(len(mirrored), "marker")
        problem = (
            f"{calls.path}: at {extent} its allele frequency mirrors that of {table.path}, so it seems to count the "
            f"other allele{f': {first_few(names)}' if len(names) else ''}."
        )
        finding = Finding("mirrored_markers", problem, remedy, calls.path, ids=names if len(names) else None)
        if share or len(mirrored) > _MOST_MIRRORED * len(markers):
            findings.refuse(finding)
        elif findings.mend(finding, "left_out", "They count as not called."):
            return np.isin(matching.markers, mirrored)
    return np.zeros(len(table), bool)


def observed_frequencies(table: ResultTable) -> Floats:
    """For each line. Earlier versions saved only those that centre the calls, which are the same by default."""
    return table.numbers("frequency" if table.find("observed_frequency") is None else "observed_frequency")
