"""Relationships from markers, G = Z Z'. Products go through the packed calls, so G exists only on request."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.matrix import genomic_matrix, is_countable
from vcest.genomic.packed import choose_animals, count_calls
from vcest.genomic.products.design import Products
from vcest.linalg import tiles
from vcest.linalg.krylov import conjugate_gradients
from vcest.relationships.dense import Dense
from vcest.relationships.inverses import Inverse
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans
from vcest.runtime.cost import Cost, arithmetic, passes

_MANY_CALLS = 10_000_000


class Genomic(Dense):
    """Z Z', where ``z`` codes the markers for additive or for dominance effects."""

    def __init__(self, z: Markers) -> None:
        self.ids = z.calls.ids
        self.source = z.calls.path
        self.z = z
        self.marker_count = len(z.used)
        self.has_marker_form = not z.dominance
        self._last_columns: tuple[Indices, Markers] | None = None

    @property
    def rank_bound(self) -> int:
        return min(self.size, self.marker_count)

    @property
    def may_be_singular(self) -> bool:
        """It is singular too if it is centred on the animals' own mean."""
        return self.rank_bound < self.size or self.size * self.mean() < 1e-8

    @cached_property
    def products(self) -> Products:
        return Products(self.z)

    def multiply(self, v: Floats) -> Floats:
        """Z (Z'V)."""
        if not self.z.dominance:
            return self.products.z_times(self.products.zt_times(v))
        product = np.zeros(v.shape)
        for span in spans(self.marker_count, CHUNK // self.size):
            zt = self.z.zt_rows(span)
            product += tiles.product(zt.T, tiles.product(zt, v))
        return product

    def mean(self) -> float:
        """1'Z Z'1 over n^2, where Z'1 follows from the counts of alleles."""
        if self.z.dominance:
            return super().mean()
        called, copies = (counts[self.z.used] for counts in count_calls(self.z.calls))
        column_sums = self.z.scale * (copies - 2 * self.z.frequency * called)
        return float(column_sums @ column_sums) / self.size**2

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        """Z m, with independent marker effects m. For many calls it has single precision, which is twice as fast."""
        effects = rng.normal(size=(self.marker_count, columns))
        if not self.z.dominance:
            return self.products.z_times(effects, single=self.size * self.marker_count > _MANY_CALLS)
        values = np.zeros((self.size, columns))
        for span in spans(self.marker_count, CHUNK // self.size):
            values += self.z.zt_rows(span).T @ effects[span]
        return values

    @cached_property
    def _diagonal(self) -> Floats:
        return self.z.g_diagonal()

    def diagonal(self) -> Floats:
        return self._diagonal

    def _rows_of_z(self, levels: Indices) -> Markers:
        if np.array_equal(levels, np.arange(self.size)):
            return self.z
        return replace(self.z, calls=choose_animals(self.z.calls, levels))

    def root(self, levels: Indices) -> Floats:
        return self._rows_of_z(levels).zt_rows(slice(None)).T

    def block(self, levels: Indices) -> Floats:
        with journal.phase("G"):
            return genomic_matrix(self._rows_of_z(levels))

    def between(self, rows: Indices, columns: Indices) -> Floats:
        # APY asks for the same columns, its core, again and again.
        if self._last_columns is None or not np.array_equal(self._last_columns[0], columns):
            self._last_columns = (columns.copy(), self._rows_of_z(columns))
        return genomic_matrix(self._rows_of_z(rows), self._last_columns[1])

    def block_cost(self, count: int) -> Cost:
        """Adding bytes is about twelve times as fast as multiplying. A subset of the animals needs its own calls."""
        flops = count * count * self.marker_count / (12 if is_countable(self.z) else 1)
        copies = 2 if count < self.size else 1
        packed = copies * count * self.marker_count / 32
        return arithmetic(flops, count * count + packed, count * count)

    def product_cost(self, columns: int, times: float) -> Cost:
        """A product with Z' and one with Z."""
        calls = self.size * self.marker_count / (ranks.count() if self.z.calls.share else 1)
        nanoseconds_a_byte = 0.2 + 0.06 * columns
        return passes(nanoseconds_a_byte * calls / 2 * times)

    def operator(self, markers: bool) -> Inverse:
        if markers and self.has_marker_form:
            return MarkerEffects(self)
        return self.precision

    def operator_cost(self, markers: bool, columns: int, iterations: float) -> Cost:
        if markers and self.has_marker_form:
            return self.product_cost(columns, iterations)
        return super().operator_cost(markers, columns, iterations)


class MarkerEffects(Inverse):
    """SNP-BLUP: u = ``scale`` Z m + ``constant`` c, with independent marker effects m and one last unknown c."""

    def __init__(self, genomic: Genomic, scale: float = 1.0, constant: float = 0.0) -> None:
        self.animals = genomic.size
        self._genomic = genomic
        self._scale = scale
        self._constant = constant

    @property
    def size(self) -> int:
        return self._genomic.marker_count + 1

    def to_levels(self, w: Floats, single: bool = False) -> Floats:
        """With ``single``, here and below, in single precision."""
        return self._scale * self._genomic.products.z_times(w[:-1], single) + self._constant * w[-1]

    def from_levels(self, v: Floats, single: bool = False) -> Floats:
        return np.vstack([self._scale * self._genomic.products.zt_times(v, single), self._constant * v.sum(0)])

    @property
    def has_own_unknowns(self) -> bool:
        return True

    def marker_effects_in(self, w: Floats) -> Floats:
        """The a of u = Z a, from unknowns that end with these."""
        return self._scale * w[-self.size : -1]

    def without_constant(self, marker_effects: Floats) -> Floats:
        """The reverse, with c at zero."""
        return np.vstack([marker_effects / (self._scale or np.inf), np.zeros(marker_effects.shape[1])])

    def unknowns_near(self, u: Floats, marker_effects: Floats | None = None) -> Floats:
        """Failing earlier effects, Z' G^-1 u from a few iterations with a G that a small ridge makes invertible."""
        if marker_effects is not None:
            return self.without_constant(marker_effects)
        ridge = 0.01 * self._genomic.diagonal().mean()

        def multiply(v: Floats) -> Floats:
            return self._genomic.multiply(v) + ridge * v

        return self.from_levels(conjugate_gradients(multiply, np.copy, u, 1e-9, 25).solution)

    def precision_times(self, w: Floats) -> Floats:
        return w

    def add_precision_times(self, v: Floats, w: Floats, u: Floats) -> Floats:
        return self.from_levels(v) + w
