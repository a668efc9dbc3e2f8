"""Relationships that rest on a pedigree: A, and the H of single-step."""

from functools import cached_property

import numpy as np

from vcest.io.tables.text import Text
from vcest.linalg.dense import invert
from vcest.linalg.krylov import solve_closely
from vcest.pedigree.a22 import A22, MOST_FACTOR_BYTES
from vcest.pedigree.a_matrix import AMatrix
from vcest.relationships.apy import Apy
from vcest.relationships.base import Precision, Prior, Relationship
from vcest.relationships.blended import Blended
from vcest.relationships.dense import Dense
from vcest.relationships.forms import Genotyped, MarkerForm, PedigreeForm, RegularForm
from vcest.relationships.genomic import Genomic
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.cost import Cost, arithmetic, streaming


class Additive(Relationship):
    def __init__(self, ids: Text, a: AMatrix) -> None:
        self.ids, self.a, self.groups = ids, a, a.groups

    def multiply(self, v: Array) -> Array:
        return self.a.multiply(v)

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        return self.a.sample(rng, columns)

    def diagonal(self) -> Array:
        return self.a.diagonal

    def variances(self) -> Array:
        return self.a.variances

    @cached_property
    def precision(self) -> Precision:
        return Precision(self.a.inverse(), self.a.log_determinant)

    def operator(self, markers: bool) -> Prior:
        return PedigreeForm(self.a)

    def operator_cost(self, markers: bool, columns: int, iterations: int) -> Cost:
        return streaming(150.0 * self.size * (1 + columns) * iterations)

    def block(self, levels: Array) -> Array:
        return self.a.block(levels)

    def from_groups(self, g: Array) -> Array:
        return self.a.from_groups(g)

    def to_groups(self, v: Array) -> Array:
        return self.a.to_groups(v)


class SingleStep(Additive):
    """H: the genotyped animals have G, and the others follow them by pedigree (Legarra, Aguilar and Misztal 2009).

    ``g`` is the G in use: ``blended``, or what APY or rescaling makes of it.
    """

    def __init__(self, ids: Text, a: AMatrix, genotyped: Array, a22: A22, blended: Blended, g: Dense) -> None:
        super().__init__(ids, a)
        self.genotyped, self.blended, self.a22, self.g = genotyped, blended, a22, g
        self.link = Genotyped(a, genotyped)

    def diagonal(self) -> Array:
        diagonal = self.a.diagonal.copy()
        diagonal[self.genotyped] = self.g.diagonal()
        return diagonal

    def multiply(self, v: Array) -> Array:
        """H = A + A2 A22^-1 (G - A22) A22^-1 A2', with A2 the genotyped animals' columns of A."""
        product, pull = self.a.multiply(v), np.zeros(v.shape)
        own = self.a22.solve(product[self.genotyped])
        pull[self.genotyped] = self.a22.solve(self.g.multiply(own)) - own
        return product + self.a.multiply(pull)

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        u, pull = self.a.sample(rng, columns), np.zeros((self.size, columns))
        pull[self.genotyped] = self.a22.solve(self.g.sample(rng, columns) - u[self.genotyped])
        return u + self.a.multiply(pull)

    @cached_property
    def _excess(self) -> Array:
        """A22^-1 (G - A22) A22^-1, for when many columns of H are wanted."""
        excess = self.g.build()
        excess -= self.a22.block()
        for half in (excess, excess.T):
            for span in spans(len(excess), 128):
                half[:, span] = self.a22.solve(half[:, span])
        return excess

    def columns(self, levels: Array) -> Array:
        product = self.a.multiply(self.units(levels))
        pull = np.zeros(product.shape)
        pull[self.genotyped] = self._excess @ product[self.genotyped]
        return product + self.a.multiply(pull)

    def block(self, levels: Array) -> Array:
        return Relationship.block(self, levels)

    def block_cost(self, count: int) -> Cost:
        g = len(self.genotyped)
        return self.g.block_cost(g) + arithmetic(2 * g * g * count, g * g) + super().block_cost(count).repeated(4)

    def variances(self) -> Array:
        variances = super().variances().copy()
        for span in spans(self.size, CHUNK // self.size):
            related = self.a.multiply(self.units(np.arange(span.start, span.stop)))[self.genotyped]
            variances[span] += np.einsum("ij,ij->j", related, self._excess @ related)
        return variances

    @cached_property
    def _difference(self) -> tuple[Array, float]:
        """G^-1 - A22^-1, and log |G| - log |A22|."""
        with journal.phase("H inverse"):
            (g, log_g), (a22, log_a22) = self.g.inverse(), invert(self.a22.block())
            g -= a22
        return g, log_g - log_a22

    @cached_property
    def precision(self) -> Precision:
        difference, log_ratio = self._difference
        if self.groups:
            # H describes u - Qg, so the genomic part reaches the groups through the genotyped animals' Q.
            q = np.hstack([self.link.from_groups(np.eye(self.groups)[:, span]) for span in spans(self.groups, 16)])
            side = -difference @ q
            difference = np.block([[difference, side], [side.T, -q.T @ side]])
        return Precision(self.outline.sparse, self.a.log_determinant + log_ratio, self.outline.block, difference)

    @cached_property
    def outline(self) -> Precision:
        return Precision(self.a.inverse(), 0.0, np.concatenate([self.genotyped, self.size + np.arange(self.groups)]))

    def precision_cost(self) -> Cost:
        g = len(self.genotyped)
        building = self.g.block_cost(g) + super().block_cost(g) + arithmetic(2 * g**3)
        return building.released() + arithmetic(0, held=g * g * (1 + (self.groups > 0)))

    def solve_g(self, v: Array) -> Array:
        """G^-1 V without the inverse: by APY's own formula, or by PCG with A22 as the preconditioner."""
        if isinstance(self.g, Apy):
            return self.g.solve(v)
        return solve_closely(self.g.multiply, self.a22.solve, v, "G (is genotypes.blend above 0?)")

    def solving_form(self) -> Prior:
        """H^-1 through solves with G and A22."""
        rough = self.g.inverse_diagonal if isinstance(self.g, Apy) else self.a22.rough_diagonals[0]
        return RegularForm(
            self.link, lambda v: self.solve_g(v) - self.a22.solve(v), rough - self.a22.rough_diagonals[0]
        )

    @property
    def markers(self) -> Genomic | None:
        return self.blended.genomic if isinstance(self.blended.genomic, Genomic) else None

    @property
    def has_marker_form(self) -> bool:
        return (
            self.markers is not None
            and self.g is self.blended
            and self.a22 is self.blended.a22
            and not self.blended.ridge
        )

    def operator(self, markers: bool) -> Prior:
        if markers and self.has_marker_form:
            return MarkerForm(self.link, self.blended)
        if isinstance(self.g, Apy):
            return self.solving_form()
        difference = self._difference[0]
        return RegularForm(self.link, difference.__matmul__, difference.diagonal())

    def operator_cost(self, markers: bool, columns: int, iterations: int) -> Cost:
        g, pedigree = len(self.genotyped), super().operator_cost(markers, columns, iterations)
        if not (markers and self.has_marker_form) and not isinstance(self.g, Apy):
            return pedigree + self.precision_cost() + streaming(8.0 * g * g * (1 + columns / 8) * iterations)
        analysis = self.a22.analysis
        factor = min(analysis.bytes, MOST_FACTOR_BYTES)
        solving = arithmetic(analysis.flops * (factor == analysis.bytes), held=factor / 8)
        solving += streaming((2 * factor + 600 * self.a22.a.size) * (1 + columns / 2) * iterations)
        inner = self.g if isinstance(self.g, Apy) else self.blended.genomic
        return pedigree + solving + inner.operator_cost(True, columns, iterations)

    def genomic_pull(self, u: Array, pull: Array) -> Array:
        """G^-1 (u2 - Q2 g), which the equations give without a solve: ``pull`` = H^-1 u is Z'Py G0."""
        return (pull - self.a.solve(u))[self.genotyped] + self.a22.solve(self.link.deviations(u))
