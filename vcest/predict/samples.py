"""The checks of new samples: against the evaluation's usual alleles, and against their genotyped relatives."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from vcest.genomic.alleles import Matching, match_markers, observed_frequencies
from vcest.genomic.blame import blame
from vcest.genomic.conflicts import ROLES
from vcest.genomic.duplicates import FEWEST_MARKERS
from vcest.genomic.kin import Kin
from vcest.genomic.likeness import Likeness
from vcest.genomic.packed import choose_animals, count_missing
from vcest.genomic.pair_checks import PairChecks
from vcest.genomic.qc_table import QcTable
from vcest.inputs.genotypes import read_calls
from vcest.io.genotypes.calls import NO_CALL, NONE, ONE, TWO, Calls
from vcest.io.tables.text import Text, first_few, lookup, text
from vcest.params.schema.genotypes import Genotypes
from vcest.pedigree.nearest_groups import without_links
from vcest.pedigree.pedigree import Pedigree
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted, listing
from vcest.runtime.finding import Finding, FindingName
from vcest.store.run import ResultTable

_OTHER_ALLELE = {TWO: NONE, NO_CALL: NO_CALL, ONE: ONE, NONE: TWO}
_FLIPPED_BYTES = np.array(
    [sum(_OTHER_ALLELE[byte >> shift & 3] << shift for shift in (0, 2, 4, 6)) for byte in range(256)], np.uint8
)


class NewSamples:
    """``calls`` have the pedigree's IDs, and are matched to the ``effects``, whose ``rows`` are one component's.

    The checks take from ``usable`` the samples that are to get no prediction.
    """

    def __init__(
        self, calls: Calls, effects: ResultTable, matching: Matching, rows: Indices, settings: Genotypes
    ) -> None:
        self._effects = effects
        self._rows = rows
        self._settings = settings
        self._calls = _as_evaluated(calls, matching, rows)
        self._frequency = observed_frequencies(effects)[rows]
        self.usable = np.ones(len(calls.ids), bool)
        self.call_rate = 1 - count_missing(calls, matching.markers[rows]) / len(rows)

    def _likeness(self, calls: Calls) -> Likeness:
        return Likeness(calls, np.arange(len(self._rows)), self._frequency)

    def check_calls(self) -> None:
        """Each sample by itself: its call rate, and whether it counts the other allele throughout."""
        least = self._settings.least_animal_call_rate
        self.usable = self.call_rate >= least - 1e-12
        failed = self._calls.ids.filter(~self.usable)
        if len(failed):
            path = self._calls.path
            problem = f"{path}: {counted(len(failed), 'animal')} with a call rate below {least:g}: {first_few(failed)}."
            rates = self.call_rate[~self.usable]
            finding = Finding("failed_samples", problem, "Have them genotyped again.", path, ids=failed, values=rates)
            findings.leave_out(finding, "They get no prediction.", len(self.usable), share=1)
        settings = self._settings.model_copy(update={"check_duplicates": False})
        checks = PairChecks(self._likeness(self._calls), self.usable, settings, QcTable())
        checks.run(None)
        self.usable = checks.usable

    def check_parents(self, pedigree: Pedigree, earlier: Genotypes | None, used: Text | None) -> Pedigree:
        """The pedigree without the links that the genotypes rule out.

        The relatives' samples are in the batch, or in the ``earlier`` genotypes. Of those, the evaluation has
        ``used`` some, which are not doubted; None if that is not known.
        """
        if len(self._rows) < FEWEST_MARKERS:
            return pedigree
        relatives = self._relatives(pedigree, earlier, used) if earlier else None
        calls = self._calls if relatives is None else _joined(self._calls, relatives)
        is_new = np.arange(len(calls.ids)) < len(self.usable)
        usable = ~is_new
        usable[is_new] = self.usable
        kin = Kin(pedigree, calls.ids, usable)
        verdict = blame(self._likeness(calls), kin, self._settings, trusted=None if used is None else ~is_new)
        links = verdict.links
        of_new = is_new[links.progeny] | is_new[links.parent]

        def pairs(name: FindingName, chosen: Mask, remedy: str) -> Finding:
            progeny, parents = (calls.ids.take(samples[chosen]) for samples in (links.progeny, links.parent))
            roles = (ROLES[side] for side in links.side[chosen])
            named = (f"{animal} and its {role} {parent}" for animal, role, parent in zip(progeny, roles, parents))
            problem = (
                f"{calls.path}: {len(progeny):,} of {counted(int(of_new.sum()), 'pair')} of progeny and parent in "
                f"conflict: {listing(named, len(progeny), 3)}."
            )
            return Finding(name, problem, remedy, calls.path, ids=progeny, values=parents)

        conflicts = links.is_conflict & of_new
        if not conflicts.any():
            return pedigree
        if self._settings.conflicts == "report":
            findings.keep(pairs("parent_conflicts", conflicts, ""), "They are kept.")
            return pedigree
        if findings.is_many(replace(verdict, links=replace(links, is_conflict=conflicts)).faults, int(of_new.sum())):
            remedy = (
                "Check that the IDs are in the order of the genotypes, and that the evaluation's alleles are counted."
            )
            findings.refuse(pairs("many_conflicts", conflicts, remedy))
        self._drop_blamed(verdict.is_wrong_sample[is_new])
        is_wrong = verdict.is_wrong_link & of_new
        if not is_wrong.any():
            return pedigree
        outcome = "Other relatives bear the samples out, so those parents are taken as unknown."
        if findings.mend(pairs("wrong_parents", is_wrong, "Enter the true parents."), "unlinked", outcome):
            return without_links(pedigree, np.column_stack([kin.animal[links.progeny], links.side])[is_wrong])
        return pedigree

    def _drop_blamed(self, is_wrong: Mask) -> None:
        ids = self._calls.ids.filter(is_wrong)
        if not len(ids):
            return
        path = self._calls.path
        problem = (
            f"{path}: {counted(len(ids), 'sample')} at odds with the animal's genotyped relatives: {first_few(ids)}."
        )
        finding = Finding("wrong_samples", problem, "Have those animals genotyped again.", path, ids=ids)
        if findings.mend(finding, "left_out", "They get no prediction."):
            self.usable &= ~is_wrong

    def _relatives(self, pedigree: Pedigree, earlier: Genotypes, used: Text | None) -> Calls | None:
        """The earlier samples of the new animals' parents, and of the parents and progeny of those that have none."""
        parents = Kin(pedigree, self._calls.ids, self.usable).recorded_parents
        parents = np.unique(parents[parents >= 0])
        if not len(parents):
            return None
        try:
            calls = read_calls(earlier)
            matching = match_markers(self._effects, calls)
        except InputError as obstacle:
            journal.warn(f"The new samples are not checked against those of the evaluation. {obstacle}")
            return None
        is_usable = lookup(calls.ids, self._calls.ids) < 0
        if used is not None:
            is_usable &= lookup(calls.ids, used) >= 0
        kin = Kin(pedigree, calls.ids, is_usable)
        without_sample = np.setdiff1d(parents, kin.animal)
        ancestors = np.union1d(parents, pedigree.known[without_sample])
        is_sib = np.isin(kin.recorded_parents, without_sample).any(1)
        is_wanted = np.isin(kin.animal, ancestors[ancestors >= 0]) | is_sib
        if not is_wanted.any():
            return None
        return _as_evaluated(choose_animals(calls, np.flatnonzero(is_wanted)), matching, self._rows)


def _as_evaluated(calls: Calls, matching: Matching, rows: Indices) -> Calls:
    """Whole calls at the markers of these lines, which count the evaluation's allele."""
    markers = matching.markers[rows]
    packed = np.array(calls.packed[markers])
    is_flipped = matching.is_flipped[rows]
    packed[is_flipped] = _FLIPPED_BYTES[packed[is_flipped]]
    without_map = Calls.without_map(calls.path, calls.ids, calls.markers.take(markers), packed)
    return replace(without_map, chromosomes=calls.chromosomes.take(markers))


def _joined(new: Calls, earlier: Calls) -> Calls:
    """The new animals, and then the earlier ones. Only the earlier file may have a map."""
    start = 4 * new.packed.shape[1]
    ids = pa.concat_arrays([new.ids, text([""] * (start - len(new.ids))), earlier.ids])
    padded = replace(new, ids=ids, packed=np.hstack([new.packed, earlier.packed]))
    if new.chromosomes.null_count:
        padded = replace(padded, chromosomes=earlier.chromosomes)
    return choose_animals(padded, np.append(np.arange(len(new.ids)), np.arange(start, len(ids))))
