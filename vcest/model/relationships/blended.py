"""The G of single-step: tuned to the pedigree's base, then blended with A22."""

from functools import cached_property

import numpy as np

from vcest.genomic.tuning import Means, tuning
from vcest.linalg.krylov import solve_closely
from vcest.model.relationships.dense import Dense
from vcest.pedigree.genotyped import A22
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError

_SAMPLE = 400


class Blended(Dense):
    """``constant`` + ``slope`` G + ``blend`` A22."""

    def __init__(self, genomic: Dense, a22: A22, tune: str, blend: float) -> None:
        self.ids, self.source = genomic.ids, genomic.source
        self.genomic, self.a22, self.tune, self.blend = genomic, a22, tune, blend
        self.remedy = f"Raise genotypes.blend (now {blend:g}), or set genotypes.tune to none."

    @cached_property
    def _tuning(self) -> tuple[float, float]:
        if self.tune == "none":
            return 0.0, 1.0
        ones = np.ones((self.size, 1))
        g, a22 = (
            Means(self.size, m.diagonal().mean(), m.multiply(ones).mean() / self.size) for m in (self.genomic, self.a22)
        )
        return tuning(self.tune, g, a22)

    @property
    def constant(self) -> float:
        return (1 - self.blend) * self._tuning[0]

    @property
    def slope(self) -> float:
        return (1 - self.blend) * self._tuning[1]

    def multiply(self, v: Array) -> Array:
        return self.constant * v.sum(0) + self.slope * self.genomic.multiply(v) + self.blend * self.a22.multiply(v)

    def diagonal(self) -> Array:
        return self.constant + self.slope * self.genomic.diagonal() + self.blend * self.a22.diagonal()

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        u = (
            np.sqrt(self.slope) * self.genomic.sample(rng, columns)
            + np.sqrt(self.blend) * self.a22.a.sample(rng, columns)[self.a22.places]
        )
        if not self.is_lowered:
            return u + np.sqrt(max(self.constant, 0)) * rng.normal(size=columns)
        # Taking a share of the generalised mean off all animals lowers every covariance alike.
        total = self.ones_solved.sum()
        return u - (1 - np.sqrt(1 + self.constant * total)) / total * (self.ones_solved.T @ u)

    def _mixed(self, g: Array, a22: Array) -> Array:
        g *= self.slope
        g += self.constant
        a22 *= self.blend
        g += a22
        return g

    def block(self, levels: Array) -> Array:
        return self._mixed(self.genomic.block(levels), self.a22.block(levels))

    def between(self, rows: Array, columns: Array) -> Array:
        return self._mixed(self.genomic.between(rows, columns), self.a22.block(rows, columns))

    def block_cost(self, count: int) -> Cost:
        return self.genomic.block_cost(count) + arithmetic(100.0 * count * self.a22.a.size, count * count)

    @property
    def is_lowered(self) -> bool:
        return self.constant < -1e-14

    @cached_property
    def ones_solved(self) -> Array:
        """The inverse of this matrix without its constant, times a column of ones."""
        ones, name = np.ones((self.size, 1)), "G (is genotypes.blend above 0?)"
        return solve_closely(lambda v: self.multiply(v) - self.constant * v.sum(0), self.a22.solve, ones, name)

    def check_definite(self) -> None:
        if self.slope < 0 or (self.is_lowered and self.blend and 1 + self.constant * self.ones_solved.sum() <= 0):
            raise InputError(
                f"{self.source}: tuning makes G indefinite, as happens with frequencies far from the observed ones. "
                f"{self.remedy}"
            )

    def check_agreement(self) -> None:
        """Warn if G does not rise with A22 at all, as when the genotypes' IDs are shuffled."""
        sample = np.sort(np.random.default_rng(0).permutation(self.size)[:_SAMPLE])
        g, a22, pairs = self.genomic.block(sample), self.a22.block(sample), np.tril_indices(len(sample), -1)
        if len(sample) < 20 or np.ptp(a22[pairs]) == 0:
            return
        y, x = (m[pairs] - m[pairs].mean() for m in (g, a22))
        y *= (a22.diagonal().mean() - a22[pairs].mean()) / max(g.diagonal().mean() - g[pairs].mean(), 1e-300)
        slope, error = x @ y / (x @ x), y.std() / np.sqrt(x @ x)
        if slope + 3 * error < 0.4:
            journal.warn(
                f"{self.source}: the genotypes disagree with the pedigree wholesale: the regression of G on A22 is "
                f"{slope:.2f}, and should be near 1. Check that the IDs are in the order of the genotypes."
            )
