"""The ratios of derived.txt against the diagonal of V, on a design in which every record is the typical one."""

import numpy as np
import pandas as pd
import pytest
import yaml
from cases import covariance, drop_genes, write_plink, write_triplets
from numpy.testing import assert_allclose
from textbook import tabular_a

from vcest import load_parameters, run_reml

FAMILIES = 30
ROLES = ["mgs", "granddam", "sire", "dam", "animal"]
RESIDUAL = 1.5


class Herd:
    """Unrelated families of five. Each has two records of its animal, and the next family's animal as a pen mate."""

    def __init__(self, folder):
        self.folder = folder
        rng = np.random.default_rng(0)
        family = np.array([[-1, -1], [-1, -1], [-1, -1], [0, 1], [2, 3]])
        self.parent = np.vstack([np.where(family < 0, -1, family + 5 * number) for number in range(FAMILIES)])
        self.a = tabular_a(self.parent)
        self.ids = [f"A{number}" for number in range(len(self.parent))]
        names = np.array([*self.ids, "0"])
        lines = [f"{name} {sire} {dam}\n" for name, (sire, dam) in zip(self.ids, names[self.parent])]
        (folder / "pedigree.txt").write_text("animal sire dam\n" + "".join(lines))
        self.levels = {role: np.repeat(5 * np.arange(FAMILIES) + place, 2) for place, role in enumerate(ROLES)}
        self.levels["mate"] = np.roll(self.levels["animal"], 2)
        self.levels["twin"] = self.levels["animal"]
        self.records = pd.DataFrame({role: names[levels] for role, levels in self.levels.items()})
        self.records = self.records.assign(y=rng.normal(size=2 * FAMILIES), half=0.5, age=np.tile([1, 3], FAMILIES))

    def derived(self, terms, relationship, g0):
        self.records.to_csv(self.folder / "records.csv", index=False)
        keys = {
            "data": "records.csv",
            "pedigree": "pedigree.txt",
            "traits": ["y"],
            "random": {"g": {"terms": terms, "relationship": relationship, "covariance": g0, "estimate": False}},
            "residual": {"covariance": RESIDUAL, "estimate": False},
            "reml": {"engine": "dense"},
        }
        if relationship in ("genomic", "single_step"):
            write_plink(self.folder / "chip.bed", self.ids, drop_genes(np.random.default_rng(1), self.parent, 400))
            keys["genotypes"] = "chip.bed"
        (self.folder / "params.yaml").write_text(yaml.safe_dump(keys))
        return run_reml(load_parameters(self.folder / "params.yaml")).tables["derived"]

    def variance(self, components, k, g0):
        """The first record's z' (G0 x K) z. Each component is given as its classes with their covariates."""
        z = np.zeros((len(components), len(k)))
        for row, classes in enumerate(components):
            for role, covariate in classes.items():
                z[row, self.levels[role][0]] += covariate
        return z.ravel() @ np.kron(g0, k) @ z.ravel()


@pytest.fixture
def herd(tmp_path):
    return Herd(tmp_path)


HALF_MGS = {"class": "mgs", "covariate": "half"}
MODELS = {
    "maternal": (["animal", "dam"], [{"animal": 1}, {"dam": 1}]),
    "grandmaternal": (["granddam", "animal", "dam"], [{"granddam": 1}, {"animal": 1}, {"dam": 1}]),
    "sire and dam": (["sire", "dam"], [{"sire": 1}, {"dam": 1}]),
    "both parents": ([{"class": "dam", "plus": ["sire"]}], [{"dam": 1, "sire": 1}]),
    "sire and grandsire": ([{"class": "sire", "plus": [HALF_MGS]}, "mgs"], [{"sire": 1, "mgs": 0.5}, {"mgs": 1}]),
    "pen mates": (["animal", {"class": "mate", "plus": ["dam"]}], [{"animal": 1}, {"mate": 1, "dam": 1}]),
    "one level twice": ([{"class": "animal", "plus": ["twin"]}], [{"animal": 1, "twin": 1}]),
}
CASES = [(name, kind) for name in MODELS for kind in ("pedigree", "identity", "matrix")]
CASES += [("grandmaternal", "genomic"), ("sire and dam", "genomic"), ("grandmaternal", "single_step")]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_ratios_are_shares_of_a_records_variance(herd, name, kind):
    terms, components = MODELS[name]
    g0 = covariance(np.random.default_rng(2), len(terms))
    k = np.eye(len(herd.a)) if kind == "identity" else herd.a
    relationship = kind
    if kind == "matrix":  # neither its units nor its base matter
        write_triplets(herd.folder / "k.txt", herd.ids, 3 * herd.a + 2)
        relationship = {"matrix": "k.txt"}
    table = herd.derived(terms, relationship, g0)

    parts = [herd.variance([classes], k, [[g0[row][row]]]) for row, classes in enumerate(components)]
    total = herd.variance(components, k, g0) + RESIDUAL
    ratios = table.query("name == 'ratio'")
    assert_allclose(ratios.estimate, np.array([*parts, RESIDUAL]) / total)
    assert ratios.term1.tolist() == [*(next(iter(classes)) for classes in components), "-"]
    assert set(table["at"]) == {"-"}
    assert "variance" not in set(table.name)


def test_an_added_term_follows_its_covariate(herd):
    terms = [{"class": "sire", "plus": [HALF_MGS, {"class": "animal", "covariate": "age"}]}]
    rows = herd.derived(terms, "pedigree", 2.0).query("group == 'g'")
    ages = np.linspace(1, 3, 11)
    variances = np.array([herd.variance([{"sire": 1, "mgs": 0.5, "animal": age}], herd.a, [[2]]) for age in ages])
    assert_allclose(rows.query("name == 'variance'").estimate, variances)
    assert_allclose(rows.query("name == 'ratio'").estimate, variances / (variances + RESIDUAL))
    assert rows["at"].unique().tolist() == [f"age={age:g}" for age in ages]


@pytest.mark.parametrize(("fostered", "k"), [(10, 0.5), (35, 0)])
def test_most_of_the_records_with_both_classes_decide(herd, fostered, k):
    dams = herd.records.dam.to_numpy(object, copy=True)
    dams[:fostered] = np.roll(dams, 2)[:fostered]
    dams[-24:] = "0"
    herd.records["dam"] = dams
    table = herd.derived(["animal", "dam"], "pedigree", [[2, -0.5], [-0.5, 1]])
    assert table.estimate[0] == pytest.approx(2 / (2 + 1 - 2 * k * 0.5 + RESIDUAL))
