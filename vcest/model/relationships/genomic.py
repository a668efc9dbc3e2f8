"""Relationships from markers. Products go through the packed calls, so the matrix exists only on request."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.matrix import genomic_matrix, is_countable
from vcest.genomic.packed import choose_animals, sum_coded
from vcest.genomic.products import Products
from vcest.model.relationships.dense import Dense
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.cost import Cost, arithmetic


class Genomic(Dense):
    """Z Z', for additive or dominance coding."""

    def __init__(self, markers: Markers) -> None:
        self.ids, self.source, self.markers = markers.calls.ids, markers.calls.path, markers

    @property
    def rank_bound(self) -> int:
        return min(self.size, len(self.markers.used))

    @cached_property
    def products(self) -> Products:
        return Products(self.markers)

    def among(self, levels: Array) -> Markers:
        if np.array_equal(levels, np.arange(self.size)):
            return self.markers
        return replace(self.markers, calls=choose_animals(self.markers.calls, levels))

    def build(self) -> Array:
        return self.block(np.arange(self.size))

    def block(self, levels: Array) -> Array:
        with journal.phase("G"):
            return genomic_matrix(self.among(levels))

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

    @cached_property
    def _diagonal(self) -> Array:
        return sum_coded(self.markers.calls, self.markers.used, self.markers.coding**2)

    def diagonal(self) -> Array:
        return self._diagonal
