"""Beef, dairy and pig herds from ``vcest simulate``."""

import pandas as pd
from processes import vcest

from vcest.io.genotypes.bed import read_bed


def herd(folder, scheme, animals=10_000, genotyped=1500, markers=5000, seed=1):
    """Its parameter file."""
    sizes = {"animals": animals, "genotyped": genotyped, "markers": markers, "seed": seed}
    vcest("simulate", "--out", folder, "--scheme", scheme, *(f"--{key}={value}" for key, value in sizes.items()))
    return folder / "params.yaml"


def read(folder, name):
    return pd.read_csv(folder / f"{name}.txt", sep="\t", dtype={"animal": str})


def write_records(records, path):
    records.to_csv(path, sep="\t", index=False, na_rep="NA")


def truth_of(folder):
    """By animal: the true values, its year of birth and sex, and whether it is genotyped."""
    truth = read(folder, "truth").merge(read(folder, "pedigree"))
    return truth.assign(genotyped=truth.animal.isin(read_bed(folder / "chip.bed").ids.to_pylist())).set_index("animal")
