"""The G of single-step: tuned to the pedigree's base, then blended with A22."""

from functools import cached_property

import numpy as np

from vcest.genomic.tuning import Means, tuning
from vcest.io.matrices import NamedMatrix
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.dense import invert
from vcest.linalg.krylov import solve_closely
from vcest.params.schema import Genotypes
from vcest.pedigree.a22 import A22
from vcest.relationships.dense import Dense, Given
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError

_SAMPLE = 400


class Blended(Dense):
    """``constant`` + ``slope`` G + ``blend`` A22 + ``ridge`` I."""

    def __init__(self, genomic: Dense, a22: A22, settings: Genotypes) -> None:
        self.ids, self.source, self.genomic, self.a22 = genomic.ids, genomic.source, genomic, a22
        self.remedy = f"Raise genotypes.blend (now {settings.blend:g}), or set genotypes.tune to none."
        kept, blend, ridge, constant, n = settings.kept, settings.blend, settings.gamma, settings.delta, self.size
        shift, slope = 0.0, 1.0
        if settings.tune != "none":
            g, a = (Means(n, m.diagonal().mean(), m.multiply(np.ones((n, 1))).mean() / n) for m in (genomic, a22))
            if not settings.tune_first:
                g = Means(
                    n,
                    kept * g.diagonal + blend * a.diagonal + ridge + constant,
                    kept * g.overall + blend * a.overall + ridge / n + constant,
                )
            shift, slope = tuning(settings.tune, g, a)
        if settings.tune_first:
            self.constant, self.slope, self.blend, self.ridge = constant + kept * shift, kept * slope, blend, ridge
        else:
            self.constant, self.slope, self.blend, self.ridge = (
                shift + slope * constant,
                slope * kept,
                slope * blend,
                slope * ridge,
            )

    def multiply(self, v: Array) -> Array:
        return (
            self.constant * v.sum(0)
            + self.slope * self.genomic.multiply(v)
            + self.blend * self.a22.multiply(v)
            + self.ridge * v
        )

    def diagonal(self) -> Array:
        return self.constant + self.slope * self.genomic.diagonal() + self.blend * self.a22.diagonal() + self.ridge

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        u = (
            np.sqrt(self.slope) * self.genomic.sample(rng, columns)
            + np.sqrt(self.blend) * self.a22.a.sample(rng, columns)[self.a22.places]
        )
        u += np.sqrt(self.ridge) * rng.normal(size=u.shape)
        if not self.is_lowered:
            return u + np.sqrt(max(self.constant, 0)) * rng.normal(size=columns)
        # Taking a share of the generalised mean off all animals lowers every covariance alike.
        total = self.ones_solved.sum()
        return u - (1 - np.sqrt(1 + self.constant * total)) / total * (self.ones_solved.T @ u)

    def _mixed(self, g: Array, a22: Array, rows: Array, columns: Array) -> Array:
        g *= self.slope
        g += self.constant
        a22 *= self.blend
        g += a22
        g[np.intersect1d(rows, columns, return_indices=True)[1:]] += self.ridge
        return g

    def block(self, levels: Array) -> Array:
        return self._mixed(self.genomic.block(levels), self.a22.block(levels), levels, levels)

    def between(self, rows: Array, columns: Array) -> Array:
        return self._mixed(self.genomic.between(rows, columns), self.a22.block(rows, columns), rows, columns)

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
        shown = np.concatenate([np.argsort(a22[pairs])[:: 1 + len(pairs[0]) // 500], np.argsort(a22[pairs])[-300::3]])
        journal.current().facts["g_against_a22"] = {
            "g": g[pairs][shown].round(3).tolist(),
            "a22": a22[pairs][shown].round(3).tolist(),
        }
        y, x = (m[pairs] - m[pairs].mean() for m in (g, a22))
        y *= (a22.diagonal().mean() - a22[pairs].mean()) / max(g.diagonal().mean() - g[pairs].mean(), 1e-300)
        slope, error = x @ y / (x @ x), y.std() / np.sqrt(x @ x)
        if slope + 3 * error < 0.4:
            journal.warn(
                f"{self.source}: the genotypes disagree with the pedigree wholesale: the regression of G on A22 is "
                f"{slope:.2f}, and should be near 1. Check that the IDs are in the order of the genotypes."
            )


def rescaled(g: Dense, a22: A22, subtracted: A22, settings: Genotypes) -> Dense:
    """The G with which H^-1 = A^-1 + G^-1 - A22^-1 is BLUPF90's A^-1 + tau G^-1 - omega ``subtracted``^-1."""
    with journal.phase("H inverse"):
        inverse = (
            settings.tau * g.inverse()[0] - settings.omega * invert(subtracted.block())[0] + invert(a22.block())[0]
        )
    try:
        return Given(NamedMatrix(g.ids, invert(inverse)[0]), g.source)
    except NotPositiveDefiniteError:
        raise InputError(
            f"{g.source}: H is not positive definite with tau {settings.tau:g} and omega {settings.omega:g}"
            f"{'' if subtracted is a22 else ', and inbreeding in A22 but not in A'}. "
            "Lower omega, or account for inbreeding throughout."
        ) from None
