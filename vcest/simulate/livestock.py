"""Beef cattle, dairy cattle and pigs, with the traits and the models that are usual for each."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri

from vcest.runtime.arrays import Floats, Indices
from vcest.simulate.recording import Columns, Generation, Recording

_HETEROSIS = 0.5  # of a first cross, in phenotypic standard deviations
_SEASON_SD = 0.4  # likewise


def _covariance(deviations: list[float], correlations: dict[tuple[int, int], float]) -> Floats:
    matrix = np.eye(len(deviations))
    for (i, j), correlation in correlations.items():
        matrix[i, j] = matrix[j, i] = correlation
    return matrix * np.outer(deviations, deviations)


class _Livestock(Recording):
    def level_effects(self, name: str, level: Indices) -> Floats:
        """Standard normal values that depend on the seed, the name and the level alone, and so last for years."""
        keys = pd.util.hash_array(level) ^ pd.util.hash_array(np.array([f"{name} {self.scheme.seed}"], object))
        return ndtri((pd.util.hash_array(keys) + 0.5) / 2**64)

    def environment(self, born: Generation, herd_effects: Floats, group: Indices) -> Floats:
        """Animals by traits: the herd, the contemporary group within it, and heterosis."""
        in_deviations = _SEASON_SD * self.level_effects("group", group) + _HETEROSIS * born.heterosis
        return herd_effects[born.herd] + in_deviations[:, None] * self.phenotypic_sd

    def usual_columns(self, born: Generation) -> Columns:
        return {
            "animal": born.animals + 1,
            "herd": born.herd + 1,
            "year": born.year,
            "heterosis": born.heterosis.round(4),
        }


class Beef(_Livestock):
    """Birth and weaning weights in kg, with maternal effects, and the bulls' scrotal circumference in cm."""

    components = ("bw", "ww", "sc", "bw_maternal", "ww_maternal")
    genetic = _covariance([2.7, 13, 1.5, 1.3, 9], {(0, 1): 0.45, (1, 2): 0.25, (1, 4): -0.2, (3, 4): 0.35})
    phenotypic_sd = np.array([4.4, 27, 2.5])
    _RESIDUAL = _covariance([3.2, 20, 2], {(0, 1): 0.3, (1, 2): 0.2})
    _DAM_SD = 8
    _SIRE_BY_HERD_SD = 4

    def records(self, born: Generation, herd_effects: Floats) -> tuple[Columns, Floats]:
        count = len(born.animals)
        sire, dam = born.parent.T
        deviations = born.breeding_values[:, :3] + self.noise(self._RESIDUAL, count)
        deviations[:, :2] += born.dam_values[:, 3:]
        deviations[:, 1] += self._DAM_SD * self.level_effects("dam", dam)
        deviations[:, 1] += self._SIRE_BY_HERD_SD * self.level_effects("sire", sire * self.scheme.herds + born.herd)

        group = 2 * (born.number * self.scheme.herds + born.herd) + born.male
        dam_age = 2 + born.number - np.searchsorted(self.scheme.generation_starts, dam, "right")
        age = self.rng.integers(160, 251, count)
        y = np.array([36, 60, 33]) + deviations + self.environment(born, herd_effects, group)
        y += np.outer(born.male, [2, 18, 0]) + np.outer(dam_age, [0.4, 4, 0]) + np.outer(age, [0, 0.85, 0])
        y[self.rng.random(y.shape) < [0.1, 0.2, 0.5]] = np.nan
        y[~born.male, 2] = np.nan
        columns = self.usual_columns(born) | dict(zip(("sire", "dam"), born.parent.T + 1))
        columns |= {"cg": group + 1, "dam_age": dam_age, "age": age} | dict(zip(self.components, y.round(1).T))
        return columns, deviations[:, 1]

    def model(self) -> dict[str, Any]:
        weights = ["bw", "ww"]
        fixed = [
            "cg",
            {"class": "dam_age", "traits": weights},
            {"covariate": "age", "traits": "ww"},
            {"covariate": "heterosis"},
        ]
        random = {
            "genetic": {"terms": ["animal", {"class": "dam", "traits": weights}], "covariance": self.genetic},
            "dam_environment": {"terms": [{"class": "dam", "traits": "ww", "none": 0}], "covariance": self._DAM_SD**2},
            "sire_by_herd": {
                "terms": [{"class": ["sire", "herd"], "traits": "ww", "none": 0}],
                "covariance": self._SIRE_BY_HERD_SD**2,
            },
        }
        return {
            "traits": [*weights, "sc"],
            "fixed": fixed,
            "random": random,
            "residual": {"covariance": self._RESIDUAL},
        }


class Dairy(_Livestock):
    """Milk in kg on the monthly test days of a first lactation, as Legendre curves of order 3.

    The bulls are chosen on information that the data lack, as real ones are.
    """

    components = ("milk_0", "milk_1", "milk_2", "milk_3")
    genetic = _covariance([3.1, 1, 0.7, 0.4], {(0, 1): 0.2, (0, 2): -0.35, (2, 3): -0.3})
    phenotypic_sd = np.array([4.2])
    _PERMANENT = _covariance([3.4, 1.5, 1, 0.6], {(0, 2): -0.2})
    _RESIDUAL_BY_STAGE = np.array([6.8, 4.6, 3.6, 4.1])
    _DAYS = (5, 305)
    _TESTS = 10

    def records(self, born: Generation, herd_effects: Floats) -> tuple[Columns, Floats]:
        count = len(born.animals)
        tests = np.where(born.male, 0, np.minimum(self.rng.geometric(0.03, count), self._TESTS))  # some are culled
        cow, test = np.nonzero(np.arange(self._TESTS) < tests[:, None])
        days = self.rng.integers(5, 35, count)[cow] + 30 * test
        month = 12 * born.number + self.rng.integers(12, size=count)[cow] + test
        test_day = month * self.scheme.herds + born.herd[cow]
        stage = np.searchsorted([45, 115, 265], days)
        age = self.rng.integers(22, 33, count)[cow]

        polynomials = legvander(np.interp(days, self._DAYS, (-1, 1)), 3) * np.sqrt(np.arange(4) + 0.5)
        curves = born.breeding_values + self.noise(self._PERMANENT, count)
        milk = ((curves[cow] + [34, -3, -1.5, 1]) * polynomials).sum(1) + 0.2 * age
        milk += self.environment(born, herd_effects, born.number * self.scheme.herds + born.herd)[cow, 0]
        milk += self.level_effects("test day", test_day)
        milk += np.sqrt(self._RESIDUAL_BY_STAGE[stage]) * self.rng.normal(size=len(cow))
        columns = {name: values[cow] for name, values in self.usual_columns(born).items()}
        columns |= {"htd": test_day + 1, "age": age, "dim": days, "stage": stage + 1, "milk": milk.round(1)}
        return columns, curves[:, 0]

    def model(self) -> dict[str, Any]:
        curve = {"covariate": "dim", "legendre": 3, "range": self._DAYS}
        random = {
            "genetic": {"terms": [{"class": "animal"} | curve], "covariance": self.genetic},
            "permanent": {"terms": [{"class": "animal"} | curve], "covariance": self._PERMANENT},
        }
        fixed = ["htd", curve, {"covariate": "age"}, {"covariate": "heterosis"}]
        residual = {"by": "stage", "covariance": dict(enumerate(self._RESIDUAL_BY_STAGE, 1))}
        return {"traits": ["milk"], "fixed": fixed, "random": random, "residual": residual}


class Pig(_Livestock):
    """Daily gain in g and backfat in mm, with an effect of the litter, and the size of a sow's first litter."""

    components = ("gain", "fat", "born")
    genetic = _covariance([40, 1.5, 1], {(0, 1): 0.3, (0, 2): -0.15})
    phenotypic_sd = np.array([70, 2.3, 3])
    litter_size = 10
    has_metafounders = True
    _LITTER = _covariance([21, 0.6], {(0, 1): 0.25})
    _RESIDUAL = _covariance([53, 1.6, 2.8], {(0, 1): 0.2})

    def records(self, born: Generation, herd_effects: Floats) -> tuple[Columns, Floats]:
        count = len(born.animals)
        litter = np.arange(count) // self.litter_size
        deviations = born.breeding_values + self.noise(self._RESIDUAL, count)
        deviations[:, :2] += self.noise(self._LITTER, litter[-1] + 1)[litter]
        herd_year = born.number * self.scheme.herds + born.herd
        y = np.array([900, 12, 14]) + deviations + self.environment(born, herd_effects, herd_year)
        y += np.outer(born.male, [50, -1, 0])
        y[self.rng.random(y.shape) < [0.15, 0.2, 0.6]] = np.nan
        y[born.male, 2] = np.nan
        y[:, 2] = np.maximum(y[:, 2].round(), 1)
        columns = self.usual_columns(born) | {"sex": born.sex, "litter": born.animals[0] + litter + 1}
        columns |= {"herd_year": herd_year + 1} | dict(zip(self.components, y.round(1).T))
        return columns, deviations[:, 0] - 10 * deviations[:, 1]

    def model(self) -> dict[str, Any]:
        tested = ["gain", "fat"]
        fixed = ["herd_year", {"class": "sex", "traits": tested}, {"covariate": "heterosis"}]
        random = {
            "genetic": {"terms": ["animal"], "covariance": self.genetic},
            "litter": {"terms": [{"class": "litter", "traits": tested}], "covariance": self._LITTER},
        }
        return {"traits": self.components, "fixed": fixed, "random": random, "residual": {"covariance": self._RESIDUAL}}
