"""What to simulate, and the true (co)variances that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

AGES = (20, 80)
_SLOPE, _PERMANENT = 0.05, 0.15  # shares of the variance, with repeated records


@dataclass(frozen=True)
class Scheme:
    """The options of the simulate command."""

    animals: int
    generations: int
    traits: int
    genotyped: int
    markers: int
    chromosomes: int
    group_size: int
    repeats: int
    parent_groups: int
    heritability: float
    correlation: float
    maternal: float
    sires: float
    moved: float
    missing: float
    missing_calls: float
    genotype_format: str
    seed: int

    def __post_init__(self) -> None:
        for wrong, message in (
            (self.animals < 2 * self.generations, "each generation needs a male and a female. Raise --animals"),
            (self.genotyped > self.animals, "more are genotyped than there are animals. Lower --genotyped"),
            (self.markers < self.chromosomes, "each chromosome needs a marker. Raise --markers"),
            (self._residual_share <= 0, "no residual variance is left. Lower --heritability or --maternal"),
        ):
            if wrong:
                raise InputError(f"simulate: {message}.")

    @property
    def names(self) -> list[str]:
        return [f"y{trait + 1}" for trait in range(self.traits)]

    @property
    def starts(self) -> Array:
        """The first animal of each generation, and the number of animals."""
        return np.arange(self.generations + 1) * self.animals // self.generations

    @property
    def herds(self) -> int:
        return max(1, round(self.animals / self.generations / self.group_size))

    @property
    def sources(self) -> dict[str, float]:
        """The genetic coefficients, with their shares of the variance."""
        shares = {"direct": self.heritability, "slope": _SLOPE * (self.repeats > 1), "maternal": self.maternal}
        return {name: share for name, share in shares.items() if share}

    @property
    def _residual_share(self) -> float:
        return 1 - sum(self.sources.values()) - _PERMANENT * (self.repeats > 1)

    @cached_property
    def deviations(self) -> Array:
        """Phenotypic."""
        return 10.0 * (1 + np.arange(self.traits) / 2)

    def _covariance(self, correlation: float) -> Array:
        apart = np.abs(np.subtract.outer(np.arange(self.traits), np.arange(self.traits)))
        return correlation**apart * np.outer(self.deviations, self.deviations)

    @property
    def genetic(self) -> Array:
        return np.kron(np.diag(list(self.sources.values())), self._covariance(self.correlation))

    @property
    def permanent(self) -> Array:
        return _PERMANENT * self._covariance(0.2)

    @property
    def residual(self) -> Array:
        return self._residual_share * self._covariance(0.2)
