"""Small random data sets, written as the files that a user would have."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from hypothesis import strategies as st

from vcest import load_parameters
from vcest.engines.choice import engine_plans
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources

ROOT = Path(__file__).parents[1]
seeds = st.integers(0, 10**6)


def random_parents(rng, n, unknown=0.15):
    """Overlapping generations and much inbreeding; -1 is unknown."""
    parent = np.full((n, 2), -1)
    for i in range(min(6, n), n):
        for side in range(2):
            if rng.random() > unknown:
                parent[i, side] = rng.choice(np.arange(side, i, 2)[-8:])
    return parent


def drop_genes(rng, parent, markers):
    frequency = rng.uniform(0.15, 0.85, markers)
    haplotypes = np.zeros((len(parent), 2, markers), int)
    for i, pair in enumerate(parent):
        for side, elder in enumerate(pair):
            inherited = haplotypes[elder, rng.integers(2, size=markers), np.arange(markers)]
            haplotypes[i, side] = inherited if elder >= 0 else rng.random(markers) < frequency
    return haplotypes.sum(1).astype(float)


def write_plink(path, ids, dosage):
    codes = np.where(np.isnan(dosage), 1, np.select([dosage == 2, dosage == 1], [0, 2], 3)).T
    codes = np.pad(codes, ((0, 0), (0, -len(ids) % 4))).reshape(len(codes), -1, 4)
    path.write_bytes(b"\x6c\x1b\x01" + (codes << [0, 2, 4, 6]).sum(2).astype(np.uint8).tobytes())
    path.with_suffix(".fam").write_text("".join(f"F {name} 0 0 0 -9\n" for name in ids))
    path.with_suffix(".bim").write_text(
        "".join(f"{1 + 2 * k // len(codes)} m{k} 0 {k + 1} A C\n" for k in range(len(codes)))
    )


def write_triplets(path, ids, matrix):
    path.write_text("".join(f"{ids[i]} {ids[j]} {float(matrix[i, j])!r}\n" for i, j in zip(*np.tril_indices(len(ids)))))


def covariance(rng, k, rank=None):
    root = rng.normal(size=(k, rank or k + 2))
    return (root @ root.T / root.shape[1]).tolist()


@dataclass
class Case:
    folder: Path
    ids: list
    parent: np.ndarray
    origin: np.ndarray  # the group of each unknown parent
    records: pd.DataFrame
    genotyped: np.ndarray
    dosage: np.ndarray

    def file(self, keys):
        files = {
            "data": "records.csv",
            "pedigree": "pedigree.txt",
            "genotypes": {"file": "chip.bed", "min_call_rate": 0},
            "allow": ["thin_groups", "groups_without_records"],  # so few records leave most groups thin
        }
        (self.folder / "params.yaml").write_text(yaml.safe_dump(files | keys, sort_keys=False))
        return self.folder / "params.yaml"

    def parameters(self, keys, *overrides):
        return load_parameters(self.file(keys), overrides)

    def model(self, keys, *overrides):
        return build_model(Sources(self.parameters(keys, *overrides)))

    def engine_plans(self, keys, *overrides):
        """Those for REML. Each engine has the model."""
        parameters = self.parameters(keys, *overrides)
        return engine_plans(build_model(Sources(parameters)), "reml", parameters.reml)

    def save_records(self):
        self.records.to_csv(self.folder / "records.csv", index=False, na_rep="NA")


def make_case(folder, seed, animals=50, records=70, genotyped=20, markers=40, missing=0.2):
    """Traits a, b and c are incomplete; p, q and r are the same, complete."""
    rng = np.random.default_rng(seed)
    parent, ids = random_parents(rng, animals), [f"A{i}" for i in rng.permutation(animals)]
    origin, names = rng.integers(3, size=parent.shape), np.array([*ids, "0"])
    for name, parents in (
        ("pedigree", names[parent]),
        ("grouped", np.where(parent < 0, np.char.add("G", origin.astype(str)), names[parent])),
    ):
        lines = [f"{ids[i]} {parents[i, 0]} {parents[i, 1]}\n" for i in rng.permutation(animals)]
        (folder / f"{name}.txt").write_text("animal sire dam\n" + "".join(lines))
    dosage, chosen = drop_genes(rng, parent, markers), rng.choice(animals, genotyped, replace=False)
    animal = rng.integers(animals, size=records)
    effects = (dosage - dosage.mean(0)) @ rng.normal(size=(markers, 3)) * (2 / markers) ** 0.5
    y = effects[animal] + rng.normal(size=(records, 3)) + rng.normal(size=(records, 1)) * 0.5 + 10
    table = pd.DataFrame(
        {"animal": names[animal], "dam": names[parent[animal, 1]], "herd": rng.integers(4, size=records) + 1}
    )
    table = table.assign(
        sex=rng.choice(["F", "M"], records), age=rng.uniform(1, 3, records), w=rng.uniform(0.5, 2, records)
    )
    table[["p", "q", "r"]] = y
    table[["a", "b", "c"]] = np.where(rng.random(y.shape) < missing, np.nan, y)
    dosage = np.where(rng.random((genotyped, markers)) < 0.02, np.nan, dosage[chosen])
    write_plink(folder / "chip.bed", names[chosen], dosage)
    case = Case(folder, ids, parent, origin, table, chosen, dosage)
    case.save_records()
    return case


def model_keys(name, case, seed=0):
    """The parameters of one of MODELS, with random (co)variances."""
    rng = np.random.default_rng(seed)

    def group(terms, relationship, k, rank=None):
        return {"terms": terms, "relationship": relationship, "covariance": covariance(rng, k, rank)}

    z = rng.normal(size=(len(case.ids), 7))
    full = z @ z.T / 7 + np.eye(len(z))
    write_triplets(case.folder / "singular.txt", case.ids, z @ z.T / 7)
    write_triplets(case.folder / "inverse.txt", case.ids, np.linalg.inv(full))
    (case.folder / "factor.txt").write_text(
        "".join(f"{name} {' '.join(map(repr, row.tolist()))}\n" for name, row in zip(case.ids, z))
    )
    write_triplets(case.folder / "gamma.txt", ["G0", "G1", "G2"], 0.3 + 0.3 * np.eye(3))
    grouped, weighted = {"file": "grouped.txt", "groups": {"prefix": "G"}}, {"file": "records.csv", "weight": "w"}
    (case.folder / "core.txt").write_text("\n".join(case.ids[i] for i in case.genotyped[::3]))
    chip = {"file": "chip.bed", "min_call_rate": 0}
    curve = {"class": "animal", "covariate": "age", "legendre": 1, "range": [1, 3]}
    keys = {
        "one_trait": {
            "traits": ["a"],
            "random": {"genetic": group(["animal"], "pedigree", 1), "permanent": group(["animal"], "identity", 1)},
        },
        "unequal": {
            "data": weighted,
            "fixed": [{"class": ["herd", "sex"], "traits": ["a"]}, {"covariate": "age", "polynomial": 2}],
            "random": {
                "genetic": group(["animal", {"class": "dam", "traits": ["b"]}], "pedigree", 3),
                "litter": group(["dam"], "identity", 2),
            },
            "residual": {"by": "sex", "covariance": {"F": covariance(rng, 2), "M": covariance(rng, 2)}},
        },
        "regression": {
            "fixed": ["herd", {"class": "herd", "covariate": "age"}],
            "random": {"genetic": group([curve], "single_step", 4)},
        },
        "genomic": {
            "fixed": [],
            "random": {"genetic": group(["animal"], "genomic", 2), "dominance": group(["animal"], "dominance", 2)},
        },
        "matrices": {
            "random": {
                "singular": group(["animal", "dam"], {"matrix": "singular.txt"}, 4),
                "inverse": group(["animal"], {"inverse": "inverse.txt"}, 2),
                "factor": group(["dam"], {"factor": "factor.txt"}, 2),
            }
        },
        "low_rank": {"traits": ["a", "b", "c"], "random": {"genetic": group(["animal"], "single_step", 3, 2)}},
        "groups": {"pedigree": grouped, "random": {"genetic": group(["animal"], "single_step", 2)}},
        "random_groups": {
            "pedigree": {"file": "grouped.txt", "groups": {"prefix": "G", "random": 0.7}},
            "random": {"genetic": group(["animal"], "single_step", 2)},
        },
        "metafounders": {
            "pedigree": {"file": "grouped.txt", "metafounders": "gamma.txt"},
            "random": {"genetic": group(["animal"], "single_step", 2)},
        },
        "apy": {
            "genotypes": chip | {"apy": {"core": "core.txt"}},
            "random": {"genetic": group(["animal"], "single_step", 2)},
        },
        "negative_shift": {
            "genotypes": chip | {"frequencies": 0.4, "tune": "shift", "blend": 0.5},
            "random": {"genetic": group(["animal"], "single_step", 2)},
        },
        "maternal": {
            "genotypes": chip | {"method": "vanraden2"},
            "random": {"genetic": group(["animal", "dam"], "single_step", 4)},
        },
        "no_inbreeding": {
            "pedigree": {"file": "pedigree.txt", "inbreeding": False},
            "random": {"genetic": group(["animal"], "single_step", 2)},
        },
        "complete": {
            "data": weighted,
            "traits": ["p", "q", "r"],
            "fixed": ["herd", "sex", {"covariate": "age", "polynomial": 2}],
            "random": {"genetic": group(["animal"], "single_step", 3)},
        },
        "complete_groups": {
            "pedigree": grouped,
            "traits": ["p", "q"],
            "random": {"genetic": group(["animal"], "pedigree", 2)},
        },
        "complete_genomic": {
            "traits": ["p", "q"],
            "fixed": ["sex"],
            "random": {"genetic": group(["animal"], "genomic", 2, 1)},
        },
        "complete_factor": {
            "traits": ["p", "q"],
            "random": {"genetic": group([{"class": "dam", "covariate": "age"}], {"factor": "factor.txt"}, 2)},
        },
    }[name]
    keys = {"traits": ["a", "b"], "fixed": ["herd", "sex"]} | keys
    return {"residual": {"covariance": covariance(rng, len(keys["traits"]))}} | keys


GENERAL = ["one_trait", "unequal", "regression", "genomic", "matrices", "low_rank", "groups", "no_inbreeding"]
GENERAL += ["metafounders", "apy", "negative_shift", "maternal"]
COMPLETE = ["complete", "complete_groups", "complete_genomic", "complete_factor"]
MODELS = GENERAL + COMPLETE
