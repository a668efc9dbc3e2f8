"""Relationships from markers. Products go through the packed calls, so the matrix exists only on request."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.matrix import genomic_matrix, is_countable
from vcest.genomic.packed import choose_animals
from vcest.genomic.products import Products
from vcest.linalg.krylov import conjugate_gradients
from vcest.relationships.base import Prior
from vcest.relationships.dense import Dense
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.cost import Cost, arithmetic


class Genomic(Dense):
    """Z Z', for additive or dominance coding."""

    def __init__(self, markers: Markers) -> None:
        self.ids, self.source, self.markers = markers.calls.ids, markers.calls.path, markers
        self._last: tuple[bytes, Markers] | None = None

    @property
    def rank_bound(self) -> int:
        return min(self.size, len(self.markers.used))

    @property
    def may_be_singular(self) -> bool:
        """It is, if it is centred on the animals' own mean."""
        return self.rank_bound < self.size or self.multiply(np.ones((self.size, 1))).mean() < 1e-8

    @cached_property
    def products(self) -> Products:
        return Products(self.markers)

    def among(self, levels: Array) -> Markers:
        if np.array_equal(levels, np.arange(self.size)):
            return self.markers
        return replace(self.markers, calls=choose_animals(self.markers.calls, levels))

    def block(self, levels: Array) -> Array:
        with journal.phase("G"):
            return genomic_matrix(self.among(levels))

    def between(self, rows: Array, columns: Array) -> Array:
        return genomic_matrix(self.among(rows), self._kept(columns.astype(np.int64).tobytes()))

    def _kept(self, levels: bytes) -> Markers:
        """The columns of ``between`` tend to be the same from one call to the next."""
        if self._last is None or self._last[0] != levels:
            self._last = levels, self.among(np.frombuffer(levels, np.int64))
        return self._last[1]

    @property
    def has_marker_form(self) -> bool:
        return not self.markers.dominance

    def operator(self, markers: bool) -> Prior:
        return MarkerEffects(self) if markers and self.has_marker_form else self.precision

    def operator_cost(self, markers: bool, columns: int, iterations: int) -> Cost:
        if not (markers and self.has_marker_form):
            return super().operator_cost(markers, columns, iterations)
        return arithmetic(self.size * len(self.markers.used) * 4.0 * (1 + columns) * iterations)

    @cached_property
    def largest_eigenvalue(self) -> float:
        """Roughly, from a few steps of the power method."""
        v = np.random.default_rng(0).normal(size=(self.size, 1))
        for _ in range(6):
            v = self.multiply(v / np.linalg.norm(v))
        return float(np.linalg.norm(v))

    def block_cost(self, count: int) -> Cost:
        m = len(self.markers.used)
        flops = count * count * m / (12 if is_countable(self.markers) else 1)
        return arithmetic(flops, count * count + count * m / 32 * (1 + (count < self.size)), count * count)

    def root(self, levels: Array) -> Array:
        return self.among(levels).transposed(slice(None)).T

    def multiply(self, v: Array) -> Array:
        if not self.markers.dominance and v.shape[1] <= 48:
            return self.products.to_animals(self.products.to_markers(v))
        pieces = (self.markers.transposed(span) for span in spans(len(self.markers.used), CHUNK // self.size))
        return sum((z.T @ (z @ v) for z in pieces), np.zeros(v.shape))

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        effects = rng.normal(size=(len(self.markers.used), columns))
        if not self.markers.dominance:
            return self.products.to_animals(effects)
        pieces = (self.markers.transposed(span).T @ effects[span] for span in spans(len(effects), CHUNK // self.size))
        return sum(pieces, np.zeros((self.size, columns)))

    @cached_property
    def _diagonal(self) -> Array:
        return self.markers.squares()

    def diagonal(self) -> Array:
        return self._diagonal


class MarkerEffects(Prior):
    """u = ``scale`` Z m + ``constant`` c, with independent m and a last unknown c."""

    def __init__(self, genomic: Genomic, scale: float = 1.0, constant: float = 0.0) -> None:
        self.genomic, self.scale, self.constant = genomic, scale, constant

    @property
    def size(self) -> int:
        return len(self.genomic.markers.used) + 1

    def to_levels(self, w: Array) -> Array:
        return self.scale * self.genomic.products.to_animals(w[:-1]) + self.constant * w[-1]

    def from_levels(self, u: Array) -> Array:
        return np.vstack([self.scale * self.genomic.products.to_markers(u), self.constant * u.sum(0)])

    def unknowns(self, u: Array) -> Array:
        ridge = 0.01 * self.genomic.diagonal().mean()
        return self.from_levels(
            conjugate_gradients(lambda v: self.genomic.multiply(v) + ridge * v, np.copy, u, 1e-9, 25).solution
        )

    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        return self.from_levels(pull) + w

    @property
    def reach(self) -> Array:
        """What stands for the diagonal of Z'Z in the preconditioner.

        Linked markers move together, so the true diagonal would leave their equations with eigenvalues in the
        hundreds. One value for all keeps the many small eigenvalues in a cluster and the largest beside the pedigree's.
        """

        markers = np.full(self.size - 1, self.scale**2 * self.genomic.largest_eigenvalue * 1.4)
        return np.append(markers, self.constant**2 * self.genomic.size)

    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        return np.outer(self.reach, information.mean(0)), np.ones(self.size)
