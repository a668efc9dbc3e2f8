"""Quality control of genotypes: which markers and animals are used, and what looks wrong in the rest."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vcest.genomic.packed import choose_animals, count_calls, count_missing
from vcest.genomic.planes import bit_planes, compare, look_alikes
from vcest.io.genotypes.calls import Calls
from vcest.io.tables.text import Text, lookup, some
from vcest.params.schema import Genotypes
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted, listing

_FEWEST_FOR_PAIRS = 100  # markers in common, below which likeness means nothing
_MOST_FOR_PAIRS = 16_384  # evenly spaced markers; more would not change a verdict
_COLUMNS = ["kind", "id", "other", "check", "value", "limit", "action"]


@dataclass
class Screened:
    """The calls of the animals that are kept, the markers that are used, and the findings."""

    calls: Calls
    markers: Array
    frequency: Array  # of the counted allele, for the markers that are used
    findings: list[pd.DataFrame] = field(default_factory=list)

    @property
    def report(self) -> pd.DataFrame:
        return pd.concat(self.findings, ignore_index=True) if self.findings else pd.DataFrame(columns=_COLUMNS)

    def record(self, kind: str, ids: Text, check: str, values: Array, limit: float, **more: object) -> None:
        if len(ids):
            row = {"kind": kind, "id": ids.to_pylist(), "other": "-", "check": check, "value": values}
            self.findings.append(pd.DataFrame(row | {"limit": limit, "action": "removed"} | more))


def screen(calls: Calls, settings: Genotypes, parents: tuple[Text, Text] | None = None) -> Screened:
    """Filter the markers, then the animals; then look for duplicates and for conflicts with the parents.

    ``parents`` names the sire and the dam of each animal in ``calls``, with null for unknown.
    """
    total = len(calls.markers)
    state = Screened(calls, np.arange(total), np.empty(0))
    _filter_markers(state, settings.min_call_rate, settings.min_maf)
    rate = 1 - count_missing(calls, state.markers) / len(state.markers)
    least = settings.min_call_rate if settings.min_animal_call_rate is None else settings.min_animal_call_rate
    unfit = (rate < least - 1e-12) | (rate == 0)
    state.record("animal", calls.ids.filter(unfit), "call_rate", rate[unfit], least)
    if unfit.any():
        journal.warn(
            f"{calls.path}: the genotypes of {counted(int(unfit.sum()), 'animal')} are not used, for a call rate "
            f"below {least:g} (genotypes.min_call_rate): {some(calls.ids.filter(unfit))}."
        )
    if len(state.markers) >= _FEWEST_FOR_PAIRS:
        unfit |= _check_pairs(state, settings, parents, ~unfit)
    if unfit.all():
        raise InputError(f"{calls.path}: no animal passes quality control. Lower genotypes.min_call_rate.")
    if unfit.any():
        state.calls = choose_animals(calls, np.flatnonzero(~unfit))
        _filter_markers(state, 0, 0)
    removed = state.report.query("kind == 'marker'")["check"].value_counts() if len(state.markers) < total else {}
    reasons = ", ".join(f"{count:,} {check}" for check, count in removed.items())
    journal.note(
        f"{calls.path}: using {len(state.calls.ids):,} of {len(calls.ids):,} animals and {len(state.markers):,} of "
        f"{total:,} markers" + (f" (removed: {reasons})" if reasons else "")
    )
    return state


def _filter_markers(state: Screened, min_call_rate: float, min_maf: float) -> None:
    called, copies = (count[state.markers] for count in count_calls(state.calls))
    rate, frequency = called / len(state.calls.ids), copies / np.maximum(2 * called, 1)
    minor, keep = np.minimum(frequency, 1 - frequency), np.ones(len(called), bool)
    for check, values, limit, fails in (
        ("call_rate", rate, min_call_rate, (rate < min_call_rate - 1e-12) | (called == 0)),
        ("monomorphic", minor, 0.0, minor == 0),
        ("maf", minor, min_maf, minor < min_maf - 1e-12),
    ):
        state.record(
            "marker", state.calls.markers.take(state.markers[fails & keep]), check, values[fails & keep], limit
        )
        keep &= ~fails
    if not keep.any():
        raise InputError(
            f"{state.calls.path}: no marker passes quality control. "
            "Check that the calls vary, or lower genotypes.min_maf and genotypes.min_call_rate."
        )
    state.markers, state.frequency = state.markers[keep], frequency[keep]


def _planes(calls: Calls, markers: Array) -> Array:
    if not calls.own:
        return bit_planes(calls.packed, markers)
    (held, own, rows), packed = calls.local(markers), np.zeros((len(markers), calls.packed.shape[1]), np.uint8)
    packed[held] = own.packed[rows]
    return bit_planes(calls.total(packed), np.arange(len(markers)))


def _check_pairs(state: Screened, settings: Genotypes, parents: tuple[Text, Text] | None, fit: Array) -> Array:
    """Report duplicates and conflicts. Returns the animals that the user asked to have removed for them."""
    ids, n = state.calls.ids, len(fit)
    spaced = np.arange(0, len(state.markers), -(-len(state.markers) // _MOST_FOR_PAIRS))
    # The search for duplicates screens on the first markers: make those informative and far apart.
    common = np.minimum(state.frequency, 1 - state.frequency)[spaced] > 0.2
    markers = state.markers[spaced[np.lexsort((np.random.default_rng(0).random(len(spaced)), ~common))]]
    planes, remove = _planes(state.calls, markers), np.zeros(n, bool)

    def judge(pairs: Array, check: str, column: int, limit: float, key: str, meaning: str) -> None:
        pairs = pairs[fit[pairs].all(1)]
        counts = compare(planes, pairs)
        shared = len(markers) - counts[:, 0]
        share = counts[:, column] / np.maximum(shared, 1)
        found = (shared >= _FEWEST_FOR_PAIRS) & (share <= limit if check == "duplicate" else share > limit)
        if not found.any():
            return
        one, other = ids.take(pairs[found, 0]), ids.take(pairs[found, 1]).to_pylist()
        action = "removed" if key in settings.remove else "kept"
        state.record("animal", one, check, share[found], limit, other=other, action=action)
        remove[pairs[found, 0]] |= action == "removed"
        fate = f"They are kept; 'genotypes.remove: [{key}]' drops" if action == "kept" else "As asked, vcest drops"
        named = listing((f"{a} and {b}" for a, b in zip(one, other)), len(one), 3)
        journal.warn(
            f"{state.calls.path}: {counted(len(one), 'pair')} {meaning}: {named}. "
            f"{fate} the genotype of the first of each pair. makeG lists them all in genotype_qc.txt."
        )

    limit = settings.max_duplicate_difference
    candidates = look_alikes(planes, n, int(256 * 3 * limit) + 10)
    judge(
        candidates,
        "duplicate",
        1,
        limit,
        "duplicates",
        "of samples with the same genotypes (duplicates, twins or clones)",
    )
    for role, named in zip(("sire", "dam"), parents or ()):
        parent = lookup(named, ids)
        pairs = np.column_stack([np.arange(n), parent])[parent >= 0]
        meaning = f"of progeny and {role} in conflict (opposed homozygotes at over {settings.max_conflicts:.1%})"
        judge(pairs, f"{role}_conflict", 2, settings.max_conflicts, "conflicts", meaning)
    return remove
