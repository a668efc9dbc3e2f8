"""The G of single-step: tuned to the pedigree's base, and blended with A22."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vcest.genomic.tuning import Means, tuning
from vcest.linalg.krylov import solve_closely
from vcest.params.schema.genotypes import Genotypes
from vcest.pedigree.a22 import A22
from vcest.relationships.base import FACTOR_ROWS, FactorRows
from vcest.relationships.dense import Dense
from vcest.relationships.single_step.agreement import check_agreement
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, spans
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError

_ROWS_OF_A22 = 1024


class Blended(Dense):
    """``constant`` 11' + ``slope`` G + ``blend`` A22 + ``ridge`` I, where G is ``genomic``.

    So many ``removed`` animals count in the means for tuning, as rows of the identity in both G and A22.
    """

    def __init__(self, genomic: Dense, a22: A22, settings: Genotypes, removed: int = 0) -> None:
        self.ids = genomic.ids
        self.source = genomic.source
        self.genomic = genomic
        self.a22 = a22
        self._min_correlation = settings.min_correlation
        by_tuning = "" if settings.tune == "none" else ", or set genotypes.tune to none"
        self.remedy_if_singular = f"Raise genotypes.blend (now {settings.blend:g}){by_tuning}."
        shift, scale = self._tuning(settings, removed)
        self.slope = scale * settings.g_weight
        if settings.tune_first:
            self.constant = settings.delta + settings.g_weight * shift
            self.blend = settings.blend
            self.ridge = settings.gamma
        else:
            self.constant = shift + scale * settings.delta
            self.blend = scale * settings.blend
            self.ridge = scale * settings.gamma

    def _tuning(self, settings: Genotypes, removed: int) -> tuple[float, float]:
        """The a and b of a + b G, for the raw G or, if that comes first, for the blended one."""
        if settings.tune == "none":
            return 0.0, 1.0
        g = self._means(self.genomic)
        a22 = self._means(self.a22)
        if not settings.tune_first:
            diagonal = settings.g_weight * g.diagonal + settings.blend * a22.diagonal + settings.gamma
            overall = settings.g_weight * g.overall + settings.blend * a22.overall + settings.gamma / self.size
            g = Means(self.size, diagonal + settings.delta, overall + settings.delta)
        return tuning(settings.tune, g.with_identity(removed), a22.with_identity(removed))

    def _means(self, matrix: Dense | A22) -> Means:
        return Means(self.size, float(matrix.diagonal().mean()), matrix.mean())

    def multiply(self, v: Floats) -> Floats:
        return self.constant * v.sum(0) + self._multiply_without_constant(v)

    def _multiply_without_constant(self, v: Floats) -> Floats:
        return self.slope * self.genomic.multiply(v) + self.blend * self.a22.multiply(v) + self.ridge * v

    def diagonal(self) -> Floats:
        return self.constant + self.slope * self.genomic.diagonal() + self.blend * self.a22.diagonal() + self.ridge

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        """The sum of a sample from each part."""
        u = np.sqrt(self.slope) * self.genomic.sample(rng, columns)
        u += np.sqrt(self.blend) * self.a22.sample(rng, columns)
        u += np.sqrt(self.ridge) * rng.normal(size=u.shape)
        if not self.has_negative_constant:
            return u + np.sqrt(max(self.constant, 0)) * rng.normal(size=columns)
        # Taking a share of the generalised mean off all animals lowers every covariance alike.
        total = self.ones_solved.sum()
        share = 1 - np.sqrt(1 + self.constant * total)
        return u - share / total * (self.ones_solved.T @ u)

    def block(self, levels: Indices) -> Floats:
        return self._blend(self.genomic.block(levels), levels, levels)

    def between(self, rows: Indices, columns: Indices) -> Floats:
        return self._blend(self.genomic.between(rows, columns), rows, columns)

    def _blend(self, g: Floats, rows: Indices, columns: Indices) -> Floats:
        """Overwrite this block of G. A22 is added in strips, so that it is never held whole."""
        g *= self.slope
        g += self.constant
        for strip in spans(len(rows), _ROWS_OF_A22):
            a22 = self.a22.block(rows[strip], columns)
            a22 *= self.blend
            g[strip] += a22
        _, in_rows, in_columns = np.intersect1d(rows, columns, return_indices=True)
        g[in_rows, in_columns] += self.ridge
        return g

    def block_cost(self, count: int) -> Cost:
        strips = count * min(count, 2 * _ROWS_OF_A22)  # one is made before the last is let go
        return self.genomic.block_cost(count) + arithmetic(50.0 * count * self.a22.a.size, strips)

    def product_cost(self, columns: int, times: float) -> Cost:
        return self.genomic.product_cost(columns, times)

    def _rough_solve(self, v: Floats) -> Floats:
        return self.a22.solve(v)

    @cached_property
    def rough_inverse_diagonal(self) -> Floats:
        return self.a22.rough_inverse_diagonal

    @property
    def factor_columns(self) -> int:
        return self.genomic.rank_bound

    def factor_rows(self) -> Iterator[FactorRows]:
        """With fewer markers than animals B is Z, and the blended share of A22 is approximated by its diagonal."""
        if self.factor_columns == self.size:
            yield from super().factor_rows()
            return
        journal.note(
            "Reliabilities come from the marker equations, with the blended share of A22 taken as its diagonal"
        )
        remainders = self.blend * self.a22.diagonal() + self.ridge
        for span in spans(self.size, FACTOR_ROWS):
            levels = np.arange(span.start, span.stop)
            constant = np.full(len(levels), np.sqrt(max(self.constant, 0)))
            loadings = np.column_stack([np.sqrt(self.slope) * self.genomic.root(levels), constant])
            yield FactorRows(levels, loadings, remainders[span])

    @property
    def has_negative_constant(self) -> bool:
        return self.constant < -1e-14

    @cached_property
    def ones_solved(self) -> Floats:
        """The inverse of this matrix without its constant, times a column of ones."""
        ones = np.ones((self.size, 1))
        return solve_closely(self._multiply_without_constant, self.a22.solve, ones, "G (is genotypes.blend above 0?)")

    def check_definite(self) -> None:
        """Refuse a tuning that makes G indefinite: M + c 11' is so if 1 + c 1'M^-1 1 is not positive."""
        indefinite = self.slope < 0
        if not indefinite and self.has_negative_constant and self.blend:
            indefinite = 1 + self.constant * self.ones_solved.sum() <= 0
        if indefinite:
            raise InputError(
                f"{self.source}: tuning makes G indefinite, as happens with frequencies far from the observed ones. "
                f"{self.remedy_if_singular}"
            )

    def check_agreement(self) -> None:
        check_agreement(self.genomic, self.a22, self._min_correlation)
