"""Traits y1, y2 and so on, whose number and variances the options set."""

from typing import Any

import numpy as np

from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError
from vcest.simulate.recording import Columns, Generation, Recording
from vcest.simulate.scheme import Scheme

_AGES = (20, 80)  # the lowest and the highest at recording
_ENVIRONMENTAL_CORRELATION = 0.2  # between neighbouring traits

# Shares of the phenotypic variance, with repeated records.
_SLOPE_SHARE = 0.05
_PERMANENT_SHARE = 0.15

# In phenotypic standard deviations.
_SEASON_SD = 0.3
_MEAN = 10
_MALE_EFFECT = 0.5
_AGE_SLOPE = 0.02


class Plain(Recording):
    """The genetic effects are uncorrelated: a direct one, a slope on age with repeated records, and a maternal one."""

    def __init__(self, scheme: Scheme, rng: np.random.Generator) -> None:
        super().__init__(scheme, rng)
        self._is_repeated = scheme.repeats > 1
        self._traits = [f"y{trait + 1}" for trait in range(scheme.traits)]
        self.phenotypic_sd = 10.0 * (1 + np.arange(scheme.traits) / 2)
        shares = {"": scheme.heritability, "_slope": _SLOPE_SHARE * self._is_repeated, "_maternal": scheme.maternal}
        shares = {effect: share for effect, share in shares.items() if share}
        self.components = [trait + effect for effect in shares for trait in self._traits]
        self.genetic = np.kron(np.diag(list(shares.values())), self._covariance(scheme.correlation))
        residual_share = 1 - sum(shares.values()) - _PERMANENT_SHARE * self._is_repeated
        if residual_share <= 0:
            raise InputError("simulate: no residual variance is left. Lower --heritability or --maternal.")
        self._permanent = _PERMANENT_SHARE * self._covariance(_ENVIRONMENTAL_CORRELATION)
        self._residual = residual_share * self._covariance(_ENVIRONMENTAL_CORRELATION)

    def _covariance(self, correlation: float) -> Floats:
        """With the phenotypic variances, and correlation^k between traits that are k apart."""
        traits = np.arange(self.scheme.traits)
        return correlation ** np.abs(traits[:, None] - traits) * np.outer(self.phenotypic_sd, self.phenotypic_sd)

    def records(self, born: Generation, herd_effects: Floats) -> tuple[Columns, Floats]:
        """The contemporary group is the herd in this generation."""
        scheme = self.scheme
        sd = self.phenotypic_sd
        age = np.sort(self.rng.integers(_AGES[0], _AGES[1] + 1, (len(born.animals), scheme.repeats)), axis=1)
        deviations = self._yield_deviations(born, age)
        group_effects = herd_effects + self.rng.normal(size=herd_effects.shape) * _SEASON_SD * sd
        fixed = _MEAN + _MALE_EFFECT * born.male[:, None] + _AGE_SLOPE * age
        y = deviations + group_effects[born.herd][:, None] + fixed[:, :, None] * sd

        animal = np.repeat(np.arange(len(age)), scheme.repeats)  # of each record
        columns: Columns = {"animal": born.animals[animal] + 1}
        if scheme.maternal:
            columns["dam"] = born.parent[animal, 1] + 1
        columns["cg"] = born.number * scheme.herds + born.herd[animal] + 1
        columns |= {"year": born.year[animal], "sex": born.sex.take(animal), "age": age.ravel()}
        columns |= zip(self._traits, y.reshape(len(animal), -1).round(2).T)
        return columns, np.nansum(deviations / sd, axis=(1, 2))

    def _yield_deviations(self, born: Generation, age: Indices) -> Floats:
        """The records less their fixed effects, as animals by repeats by traits."""
        by_effect = born.breeding_values.reshape(len(age), -1, self.scheme.traits)
        deviations = by_effect[:, :1] + self.noise(self._residual, *age.shape)
        if self._is_repeated:
            standard_age = (2 * age - sum(_AGES)) / (_AGES[1] - _AGES[0])  # from -1 to 1
            deviations += standard_age[:, :, None] * by_effect[:, 1:2] + self.noise(self._permanent, len(age), 1)
        if self.scheme.maternal:
            deviations += born.dam_values[:, None, -self.scheme.traits :]
        deviations[self.rng.random(deviations.shape) < self.scheme.missing] = np.nan
        return deviations

    def model(self) -> dict[str, Any]:
        terms: list[Any] = ["animal"]
        scale = np.ones(len(self.components))
        if self._is_repeated:
            terms = [{"class": "animal", "covariate": "age", "legendre": 1, "range": list(_AGES)}]
            # The records have 1 and x, and the model has the Legendre polynomials sqrt(1/2) and sqrt(3/2) x.
            scale[: 2 * self.scheme.traits] = np.repeat(np.sqrt([2, 2 / 3]), self.scheme.traits)
        if self.scheme.maternal:
            terms.append("dam")
        random = {"genetic": {"terms": terms, "covariance": self.genetic * np.outer(scale, scale)}}
        if self._is_repeated:
            random["permanent"] = {"terms": ["animal"], "covariance": self._permanent}
        fixed = ["cg", "sex", {"covariate": "age"}]
        return {"traits": self._traits, "fixed": fixed, "random": random, "residual": {"covariance": self._residual}}
