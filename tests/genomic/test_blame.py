"""Who is blamed for a conflict or a duplicate, and what becomes of the samples and the pedigree."""

from dataclasses import dataclass

import numpy as np
import pytest
from cases import drop_genes, seeds, write_plink, write_triplets
from hypothesis import given, settings
from numpy.testing import assert_allclose

from vcest import InputError, load_parameters, run_blup, run_make_g
from vcest.genomic import likeness
from vcest.genomic.likeness import Likeness
from vcest.inputs.sources import Sources
from vcest.io.genotypes.formats import read_genotypes

SIRES, DAMS, CALVES = 10, 60, 120
FIRST_CALF = SIRES + DAMS


@dataclass
class Herd:
    """Calf k is by sire k % 10 out of dam k // 2. Tests spoil ``parent`` and ``dosage``."""

    ids: np.ndarray
    parent: np.ndarray
    dosage: np.ndarray
    genotyped: np.ndarray

    @classmethod
    def bred(cls, seed=1, markers=1500, with_dams=True):
        calves = np.arange(CALVES)
        parent = np.vstack([np.full((FIRST_CALF, 2), -1), np.column_stack([calves % SIRES, SIRES + calves // 2])])
        ids = [f"{kind}{k}" for kind, count in (("s", SIRES), ("d", DAMS), ("c", CALVES)) for k in range(count)]
        genotyped = np.array([with_dams or name[0] != "d" for name in ids])
        return cls(np.array(ids), parent, drop_genes(np.random.default_rng(seed), parent, markers), genotyped)

    def at(self, *names):
        return [self.ids.tolist().index(name) for name in names]

    def swap(self, one, other):
        self.dosage[self.at(one, other)] = self.dosage[self.at(other, one)]

    def copy(self, owner, *others):
        self.dosage[self.at(*others)] = self.dosage[self.at(owner)]

    def enter(self, calf, side, parent):
        self.parent[self.at(calf), side] = self.at(parent) if parent else -1

    def write(self, folder, pedigree=None, allow=(), unknown="0", **keys):
        names = np.append(self.ids, unknown)
        lines = (f"{name} {sire} {dam} {name[0]}\n" for name, (sire, dam) in zip(self.ids, names[self.parent]))
        (folder / "ped.txt").write_text("animal sire dam kind\n" + "".join(lines))
        y = np.random.default_rng(0).normal(size=len(self.ids))
        (folder / "y.txt").write_text("animal y\n" + "".join(f"{a} {b:.3f}\n" for a, b in zip(self.ids, y)))
        write_plink(folder / "chip.bed", self.ids[self.genotyped], self.dosage[self.genotyped])
        return load_parameters(
            {
                "data": folder / "y.txt",
                "pedigree": {"file": folder / "ped.txt"} | (pedigree or {}),
                "genotypes": {"file": folder / "chip.bed"} | keys,
                "traits": ["y"],
                "random": {"genetic": {"terms": ["animal"], "relationship": "single_step", "covariance": 0.5}},
                "residual": {"covariance": 1},
                "allow": list(allow),
            }
        )

    def fate(self, folder, **keys):
        return fate(self.write(folder, **keys))


def fate(parameters):
    """The animals that lose their samples, and the links that are cut."""
    table = run_make_g(parameters).tables["genotype_qc"].query("kind == 'animal'")
    cut = table[table.action == "unlinked"]
    return set(table.id[table.action == "removed"]), set(cut.id + " " + cut.check.str.removesuffix("_conflict"))


def solutions(parameters):
    table = run_blup(parameters).tables["solutions"].query("group == 'genetic'")
    return table.set_index(table.level.astype(str)).solution.sort_index()


@pytest.mark.parametrize("with_dams", [True, False])
def test_samples_go_where_they_are_wrong_and_links_where_the_pedigree_is(tmp_path, with_dams):
    herd = Herd.bred(with_dams=with_dams)
    assert herd.fate(tmp_path) == (set(), set())
    herd.swap("c0", "c13")
    herd.swap("s5", "c26")  # the sire's twelve calves keep their samples and their sire
    herd.enter("c41", 0, "s2")
    assert herd.fate(tmp_path) == ({"c0", "c13", "s5", "c26"}, {"c41 sire"})


def test_with_one_relative_and_no_other_evidence_the_progeny_loses_its_sample(tmp_path):
    herd = Herd.bred()
    herd.enter("c41", 0, "s2")
    herd.enter("c41", 1, None)
    assert herd.fate(tmp_path) == ({"c41"}, set())


def test_without_genotyped_parents_the_sibs_tell_a_wrong_sample_from_a_wrong_sire(tmp_path):
    herd = Herd.bred(markers=4000)
    herd.genotyped[:FIRST_CALF] = False
    assert herd.fate(tmp_path) == (set(), set())
    herd.swap("c0", "c13")
    herd.enter("c41", 0, "s2")  # it is like its dam's other calf
    assert herd.fate(tmp_path) == (set(), set())  # a wrong cross would look the same
    herd.copy("c91", "c70")  # this shows that samples do get mixed up
    assert herd.fate(tmp_path) == ({"c0", "c13", "c70"}, set())


def test_one_calf_that_fits_its_sire_does_not_convict_its_dam(tmp_path):
    herd = Herd.bred()
    herd.enter("c0", 1, "d9")
    herd.genotyped[herd.at("c18", "c19")] = False
    assert herd.fate(tmp_path) == (set(), {"c0 dam"})


def test_a_sire_that_fits_his_progeny_keeps_his_sample_against_both_parents(tmp_path):
    herd = Herd.bred()
    herd.enter("s1", 0, "s0")
    herd.enter("s1", 1, "d50")
    assert herd.fate(tmp_path) == (set(), {"s1 sire", "s1 dam"})


def test_a_sire_with_the_sample_of_his_son_loses_it(tmp_path):
    herd = Herd.bred()
    herd.swap("s1", "c11")
    assert herd.fate(tmp_path) == ({"s1", "c11"}, set())


@pytest.mark.parametrize("with_dams", [True, False])
@pytest.mark.parametrize(
    ("owner", "others"),
    [("c3", ["c50"]), ("c50", ["c10"]), ("s3", ["c13"]), ("c90", ["c2", "c5", "c9", "c14", "c27", "c38"])],
    ids=["unrelated", "half_sib", "sire", "many"],
)
def test_of_duplicates_the_owner_keeps_the_sample(tmp_path, with_dams, owner, others):
    herd = Herd.bred(with_dams=with_dams)
    herd.copy(owner, *others)
    assert herd.fate(tmp_path) == (set(others), set())


def test_duplicates_with_equal_claims_both_go(tmp_path):
    herd = Herd.bred(with_dams=False)
    herd.copy("c50", "c10")
    herd.genotyped[herd.at("c11", "c51")] = False
    assert herd.fate(tmp_path) == ({"c10", "c50"}, set())


def test_twins_and_clones_stay_unless_asked(tmp_path):
    herd = Herd.bred()
    herd.enter("c1", 0, "s0")
    herd.copy("c0", "c1")
    herd.enter("c7", 0, None)
    herd.copy("d3", "c7")
    assert herd.fate(tmp_path) == (set(), set())
    assert herd.fate(tmp_path, remove="duplicates") == ({"c1", "d3"}, set())


def test_inbred_lines_are_not_in_conflict_with_their_parents(tmp_path):
    herd = Herd.bred()
    rng = np.random.default_rng(2)
    herd.dosage = 2.0 * rng.integers(2, size=herd.dosage.shape)
    of_sire, of_dam = herd.dosage[herd.parent[FIRST_CALF:].T]
    herd.dosage[FIRST_CALF:] = np.where(rng.random(of_sire.shape) < 0.5, of_sire, of_dam)
    assert herd.fate(tmp_path) == (set(), set())


def test_errors_near_the_limit_blame_no_one(tmp_path):
    herd = Herd.bred(markers=400)
    is_wrong = np.random.default_rng(3).random(herd.dosage.shape) < 0.02
    herd.dosage = (herd.dosage + is_wrong * 2) % 3
    table = run_make_g(herd.write(tmp_path)).tables["genotype_qc"].query("kind == 'animal'")
    assert len(table) > 10
    assert set(table.action) == {"kept"}


@pytest.mark.parametrize("flipped", [1500, 250])
def test_a_small_batch_that_counts_other_alleles_loses_its_samples_and_no_links(tmp_path, flipped):
    herd = Herd.bred(with_dams=False)
    batch = [f"c{k}" for k in range(8)]  # maternal half sibs, which would vouch for one another
    herd.dosage[herd.at(*batch), :flipped] = 2 - herd.dosage[herd.at(*batch), :flipped]
    assert herd.fate(tmp_path) == (set(batch), set())


@pytest.mark.parametrize(("flipped", "name"), [(1500, "mirrored_samples"), (150, "many_conflicts")])
def test_a_large_batch_that_counts_other_alleles_is_refused(tmp_path, flipped, name):
    herd = Herd.bred()
    herd.dosage[-20:, :flipped] = 2 - herd.dosage[-20:, :flipped]
    with pytest.raises(InputError, match=rf"chip.bed: .*c10\d.*allele.*\[{name}\]"):
        herd.fate(tmp_path)


def test_many_wrong_sires_are_refused_or_with_allow_cut(tmp_path):
    herd = Herd.bred()
    herd.parent[-30:, 0] = (herd.parent[-30:, 0] + 1) % SIRES
    with pytest.raises(InputError, match=r"30 pairs of progeny and parent .* too many of the 240 pairs"):
        herd.fate(tmp_path)
    assert herd.fate(tmp_path, allow=["many_conflicts"]) == (set(), {f"c{k} sire" for k in range(90, 120)})
    assert herd.fate(tmp_path, max_conflicts=0.2) == (set(), set())


def test_shuffled_ids_are_not_explained_by_blaming_every_sire(tmp_path):
    herd = Herd.bred(with_dams=False)
    herd.dosage[:SIRES] = np.roll(herd.dosage[:SIRES], 1, axis=0)
    with pytest.raises(InputError, match="many_conflicts"):
        herd.fate(tmp_path)


def test_the_keys_and_allow_choose_what_is_done(tmp_path):
    herd = Herd.bred()
    herd.copy("c90", "s5")
    herd.swap("c0", "c13")
    herd.enter("c41", 0, "s2")
    calves_of_s5 = {f"c{k}" for k in range(5, CALVES, SIRES)}
    assert herd.fate(tmp_path) == ({"s5", "c0", "c13"}, {"c41 sire"})
    assert herd.fate(tmp_path, remove="conflicts") == ({"s5", "c0", "c13", "c41"}, set())
    assert herd.fate(tmp_path, conflicts="report") == (set(), set())
    assert herd.fate(tmp_path, allow=["wrong_samples", "wrong_parents", "duplicate_samples"]) == (set(), set())
    assert herd.fate(tmp_path, as_pregs=True, remove="conflicts") == ({"c0", "c13", "c41", *calves_of_s5}, set())


@pytest.mark.parametrize(
    ("pedigree", "unknown"),
    [
        ({}, "0"),
        ({"groups": {"by": "kind", "random": 1}}, "0"),
        ({"groups": {"ids": "G", "random": 1}}, "G"),
        ({"metafounders": {"ids": "G"}}, "G"),
        ({"metafounders": "gamma.txt"}, "G"),
    ],
)
def test_the_results_are_those_of_data_that_were_mended_by_hand(tmp_path, monkeypatch, pedigree, unknown):
    monkeypatch.chdir(tmp_path)
    write_triplets(tmp_path / "gamma.txt", ["G"], np.array([[0.33]]))
    herd = Herd.bred()
    herd.swap("c0", "c13")
    herd.enter("c41", 0, "c2")  # which would make its progeny by c2 inbred
    herd.enter("c119", 0, "c2")
    herd.enter("c119", 1, "c41")
    herd.genotyped[herd.at("c119")] = False
    found = solutions(herd.write(tmp_path, pedigree, unknown=unknown))
    herd.genotyped[herd.at("c0", "c13")] = False
    herd.enter("c41", 0, None)
    assert_allclose(found, solutions(herd.write(tmp_path, pedigree, unknown=unknown, conflicts="report")), atol=1e-8)


def test_a_model_without_genotypes_keeps_the_recorded_pedigree(tmp_path):
    herd = Herd.bred()
    herd.enter("c41", 0, "s2")
    parameters = herd.write(tmp_path)
    group = parameters.random["genetic"]
    by_pedigree = group.model_copy(update={"relationship": group.relationship.model_copy(update={"kind": "pedigree"})})
    without = Sources(parameters.model_copy(update={"random": {"genetic": by_pedigree}}))
    assert (without.files.pedigree.parent >= 0).sum() == 2 * CALVES
    assert (Sources(parameters).files.pedigree.parent >= 0).sum() == 2 * CALVES - 1


@settings(max_examples=8)
@given(seeds)
def test_nothing_depends_on_the_order_of_lines_or_markers_or_on_the_counted_allele(folder, seed):
    rng = np.random.default_rng(seed)
    herd = Herd.bred(seed, markers=900)
    herd.genotyped[SIRES:FIRST_CALF] = rng.random(DAMS) < 0.4
    one, other, owner, copy, *calves = rng.choice(herd.ids[FIRST_CALF + 2 :], 7, replace=False)
    herd.swap(one, other)
    herd.copy(owner, copy)
    for calf in calves:
        herd.enter(calf, 0, f"s{rng.integers(SIRES)}")
    herd.enter("c1", 0, "s0")
    herd.copy("c0", "c1")
    herd.dosage[rng.random(herd.dosage.shape) < 0.03] = np.nan
    herd.dosage[herd.at(calves[0]), ::2] = np.nan
    here = folder()
    parameters = herd.write(here, remove="duplicates")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(likeness, "_MOST_MARKERS", 300)  # so that the choice of markers counts
        first = run_make_g(parameters).tables["genotype_qc"], solutions(parameters)
        lines = rng.permutation(np.flatnonzero(herd.genotyped))
        markers = rng.permutation(900)
        dosage = np.where(rng.random(900) < 0.5, herd.dosage, 2 - herd.dosage)
        bim = np.array((here / "chip.bim").read_text().splitlines(True))
        write_plink(here / "chip.bed", herd.ids[lines], dosage[np.ix_(lines, markers)])
        (here / "chip.bim").write_text("".join(bim[markers]))
        second = run_make_g(parameters).tables["genotype_qc"], solutions(parameters)
    rows = [sorted(table.round(9).fillna(0).itertuples(index=False)) for table, _ in (first, second)]
    assert rows[0] == rows[1]
    assert_allclose(first[1], second[1], atol=1e-6)


@given(seeds)
def test_the_counts_are_those_of_the_dosages(folder, seed):
    rng = np.random.default_rng(seed)
    dosage = rng.binomial(2, rng.uniform(0.05, 0.95, 150), (9, 150)).astype(float)
    dosage[rng.random(dosage.shape) < 0.05] = np.nan
    path = folder() / "chip.bed"
    write_plink(path, list("abcdefghi"), dosage)
    p = np.nanmean(dosage, 0) / 2
    alike = Likeness(read_genotypes(path), np.arange(150), p)
    heterozygosity = (dosage == 1).sum(1) / np.isfinite(dosage).sum(1)
    expected = 0.5 - np.nanmean((dosage[0] - dosage[1:]) ** 2, 1) / (2 * (heterozygosity[0] + heterozygosity[1:]))
    assert_allclose(alike.kinship(np.column_stack([np.zeros(8, int), np.arange(1, 9)])), expected)
    of_rare_allele = np.where(p < 0.5, dosage, 2 - dosage)[:, alike.is_skewed]
    assert_allclose(alike.skewed_homozygotes, [(of_rare_allele == 2).sum(1), (of_rare_allele == 0).sum(1)])
