"""A tidy flock with one record an animal, into which tests put one mishap at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from vcest import load_parameters, run_blup

GENETIC = {"terms": ["animal"], "relationship": "pedigree", "covariance": 200}


@dataclass
class Flock:
    folder: Path
    pedigree: pd.DataFrame
    records: pd.DataFrame

    def parameters(self, *overrides):
        self.pedigree.to_csv(self.folder / "pedigree.csv", index=False)
        self.records.to_csv(self.folder / "records.csv", index=False, na_rep="NA")
        keys = {
            "data": str(self.folder / "records.csv"),
            "pedigree": str(self.folder / "pedigree.csv"),
            "traits": ["y"],
            "fixed": ["cg", {"covariate": "age"}],
            "random": {"genetic": GENETIC},
            "residual": 400,
        }
        return load_parameters(keys, overrides)

    def blup(self, *overrides):
        return run_blup(self.parameters(*overrides))

    def values(self, *overrides):
        return values_of(self.blup(*overrides))


def values_of(result, term="animal", trait="y"):
    rows = result.tables["solutions"].query("group == 'genetic' and term == @term and trait == @trait")
    return pd.Series(rows.solution.to_numpy(), rows.level.tolist()).sort_index()


def found(result):
    """Each finding's name and action, with the number of its items."""
    return result.tables["findings"].groupby(["finding", "action"]).size().to_dict()


def make_flock(folder, seed=1, size=60, years=4):
    """``size`` lambs a year from 2020 on. A fifth of the later sires are unknown."""
    rng = np.random.default_rng(seed)
    count = size * years
    year = np.arange(count) // size
    ids = np.array([f"L{number:04d}" for number in range(count)])
    sire = (year - 1) * size + 2 * rng.integers(5, size=count)
    dam = (year - 1) * size + 2 * rng.integers(size // 2, size=count) + 1
    pedigree = pd.DataFrame(
        {
            "animal": ids,
            "sire": np.where((year > 0) & (rng.random(count) > 0.2), ids[sire], "0"),
            "dam": np.where(year > 0, ids[dam], "0"),
            "birth": 2020 + year,
            "sex": np.where(np.arange(count) % 2, "F", "M"),
        }
    )
    records = pedigree[["animal", "dam", "birth"]].assign(
        cg=[f"{2020 + born}_{pen}" for born, pen in zip(year, rng.integers(3, size=count))],
        age=rng.integers(180, 230, count).astype(float),
        y=rng.normal(250 + 5 * year, 25).round(1),
        z=rng.normal(40, 4, count).round(1),
    )
    return Flock(folder, pedigree, records)
