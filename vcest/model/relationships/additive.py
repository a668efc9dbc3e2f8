"""Relationships that rest on a pedigree: A, and the H of single-step."""

from functools import cached_property

import numpy as np

from vcest.genomic.tuning import Means, tuning
from vcest.io.text import Text
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.dense import invert
from vcest.model.relationships.base import Precision, Relationship
from vcest.model.relationships.dense import Dense
from vcest.params.schema import Genotypes
from vcest.pedigree.numerator import Numerator
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError


class Additive(Relationship):
    def __init__(self, ids: Text, a: Numerator) -> None:
        self.ids, self.a, self.groups = ids, a, a.groups

    def multiply(self, v: Array) -> Array:
        return self.a.multiply(v)

    def diagonal(self) -> Array:
        return self.a.diagonal

    def variances(self) -> Array:
        return self.a.variances

    @cached_property
    def precision(self) -> Precision:
        return Precision(self.a.inverse(), self.a.log_determinant)

    def block(self, levels: Array) -> Array:
        return self.a.block(levels)

    def from_groups(self, g: Array) -> Array:
        return self.a.from_groups(g)

    def to_groups(self, v: Array) -> Array:
        return self.a.to_groups(v)


class SingleStep(Additive):
    """H: the genotyped animals have G, and the others follow them by pedigree (Legarra, Aguilar and Misztal 2009)."""

    def __init__(self, ids: Text, a: Numerator, genotyped: Array, genomic: Dense, settings: Genotypes) -> None:
        super().__init__(ids, a)
        self.genotyped, self.genomic, self.settings = genotyped, genomic, settings

    def a22(self) -> Array:
        with journal.phase("A22"):
            return self.a.block(self.genotyped)

    def blended(self, a22: Array, g: Array | None = None) -> Array:
        """The G in use: tuned, then blended with A22. A raw G that is passed in is overwritten."""
        g, blend = self.genomic.build() if g is None else g, self.settings.blend
        shift, slope = tuning(self.settings.tune, Means.of(g), Means.of(a22))
        for span in spans(len(g), 256):
            g[span] = (1 - blend) * (shift + slope * g[span]) + blend * a22[span]
        return g

    def inverted(self, g: Array) -> tuple[Array, float]:
        """G^-1 in place of G, and log |G|."""
        try:
            return invert(g, least_pivot=1e-9)
        except NotPositiveDefiniteError as error:
            raise InputError(
                f"{self.genomic.source}: G cannot be inverted for single-step: it is singular or indefinite at animal "
                f"{self.genomic.ids[error.equation]}. Raise genotypes.blend (now {self.settings.blend:g}), "
                "or set genotypes.tune to none."
            ) from None

    @cached_property
    def _inverses(self) -> tuple[Array, float, Array]:
        """G^-1 - A22^-1, log |G| - log |A22|, and G's diagonal."""
        a22 = self.a22()
        g = self.blended(a22)
        diagonal = g.diagonal().copy()
        with journal.phase("H inverse"):
            (g, log_g), (a22, log_a22) = self.inverted(g), invert(a22)
            g -= a22
        return g, log_g - log_a22, diagonal

    @cached_property
    def precision(self) -> Precision:
        difference, log_ratio, _ = self._inverses
        block = self.genotyped
        if self.groups:
            # H describes u - Qg, so the genomic part reaches the groups through the genotyped animals' Q.
            q = np.hstack([self.from_groups(np.eye(self.groups)[:, span])[block] for span in spans(self.groups, 16)])
            side = -difference @ q
            difference = np.block([[difference, side], [side.T, -q.T @ side]])
            block = np.concatenate([block, self.size + np.arange(self.groups)])
        return Precision(self.a.inverse(), self.a.log_determinant + log_ratio, block, difference)

    def diagonal(self) -> Array:
        diagonal = self.a.diagonal.copy()
        diagonal[self.genotyped] = self._inverses[2]
        return diagonal

    @cached_property
    def _excess(self) -> Array:
        """A22^-1 (G - A22) A22^-1."""
        a22 = self.a22()
        g = self.blended(a22)
        g -= a22
        inverse = invert(a22)[0]
        return inverse @ g @ inverse

    def multiply(self, v: Array) -> Array:
        product, pull = self.a.multiply(v), np.zeros(v.shape)
        pull[self.genotyped] = self._excess @ product[self.genotyped]
        return product + self.a.multiply(pull)

    def block(self, levels: Array) -> Array:
        return Relationship.block(self, levels)

    def variances(self) -> Array:
        variances = super().variances().copy()
        for span in spans(self.size, CHUNK // self.size):
            related = Additive.multiply(self, np.eye(self.size, span.stop - span.start, -span.start))[self.genotyped]
            variances[span] += np.einsum("ij,ij->j", related, self._excess @ related)
        return variances

    @cached_property
    def outline(self) -> Precision:
        return Precision(self.a.inverse(), 0.0, np.concatenate([self.genotyped, self.size + np.arange(self.groups)]))

    def precision_cost(self) -> Cost:
        g = len(self.genotyped)
        matrices = super().block_cost(g) + self.genomic.block_cost(g)
        return (matrices + arithmetic(2 * g**3, 2 * g * g * (self.groups > 0))).released() + arithmetic(0, held=g * g)

    def block_cost(self, count: int) -> Cost:
        g = len(self.genotyped)
        excess = self.precision_cost() + arithmetic(3 * g**3, 3 * g * g)
        return excess + arithmetic(2 * g * g * count) + super().block_cost(count).repeated(3)
