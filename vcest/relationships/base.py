"""The interface of a relationship matrix K. No caller needs to know which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcest.io.tables.text import Text
from vcest.linalg.dense import pivoted_root
from vcest.relationships.inverses import Inverse, Precision
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans, unit_vectors
from vcest.runtime.cost import Cost, arithmetic, streaming

FACTOR_ROWS = 4096
"""Levels in one piece of a factor."""


class FactorRows(NamedTuple):
    """Some rows of K = B B' + M, with M diagonal."""

    levels: Indices
    loadings: Floats  # these levels' rows of B
    remainders: Floats  # their entries of M


class Relationship(ABC):
    """K among the first ``size`` levels. Products take and give arrays of levels by columns.

    Extra levels may follow, for which K has no rows: the unknown-parent groups. ``animals.py`` tells of those.
    """

    ids: Text
    extra_levels = 0
    has_sparse_inverse = True

    @property
    def size(self) -> int:
        """The order of K."""
        return len(self.ids) - self.extra_levels

    # K itself.

    @abstractmethod
    def multiply(self, v: Floats) -> Floats:
        """K V."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """K's diagonal as is customary and cheap: 1 + F for an animal that has no genotype."""

    def diagonal_cost(self) -> Cost:
        return Cost()

    def exact_diagonal(self) -> Floats:
        """K's true diagonal."""
        return self.diagonal()

    def columns(self, levels: Indices) -> Floats:
        """These columns of K."""
        return self.multiply(unit_vectors(self.size, levels))

    def block(self, levels: Indices) -> Floats:
        """K among distinct levels, as a new dense matrix."""
        block = np.empty((len(levels), len(levels)))
        for span in spans(len(levels), CHUNK // self.size):
            block[span] = self.columns(levels[span])[levels].T
        return block

    def block_cost(self, count: int) -> Cost:
        return arithmetic(200.0 * count * self.size, held=count * count)

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        """Columns with mean zero and covariance K."""
        return self._dense_root @ rng.normal(size=(self._dense_root.shape[1], columns))

    @cached_property
    def _dense_root(self) -> Floats:
        root, order = pivoted_root(self.block(np.arange(self.size)))
        return root[np.argsort(order)]

    # Factors of K.

    @property
    def rank_bound(self) -> int:
        """K's rank is at most this."""
        return self.size

    @property
    def may_be_singular(self) -> bool:
        return self.rank_bound < self.size

    def root(self, levels: Indices) -> Floats:
        """These rows of an L with K = L L'. It has at most ``rank_bound`` columns."""
        return self._dense_root[levels]

    @property
    def factor_columns(self) -> int:
        """The most columns that B has in ``factor_rows``."""
        return self.rank_bound

    def factor_rows(self) -> Iterator[FactorRows]:
        """K = B B' + M with M diagonal, a few levels at a time, so that B need not be held whole."""
        if self.rank_bound < self.size:
            for span in spans(self.size, FACTOR_ROWS):
                levels = np.arange(span.start, span.stop)
                yield FactorRows(levels, self.root(levels), np.zeros(len(levels)))
            return
        root, order = pivoted_root(self.block(np.arange(self.size)))
        for span in spans(self.size, FACTOR_ROWS):
            yield FactorRows(order[span], root[span], np.zeros(span.stop - span.start))

    def factor_cost(self) -> Cost:
        if self.factor_columns < self.size:
            return Cost()
        return self.block_cost(self.size) + arithmetic(self.size**3, self.size**2)

    # K^-1 for a direct solver.

    @property
    @abstractmethod
    def precision(self) -> Precision:
        """K^-1, entry by entry."""

    @property
    def precision_pattern(self) -> Precision:
        """The expected shape of ``precision``, without the numbers that are costly."""
        return self.precision

    def precision_cost(self) -> Cost:
        return Cost()

    # K^-1 for an iterative solver.

    def operator(self, markers: bool) -> Inverse:
        """K^-1 for iteration. With ``markers`` it works with marker effects or APY's factor, if it can."""
        return self.precision

    def operator_cost(self, markers: bool, columns: int, iterations: float) -> Cost:
        """Of making ``operator`` and applying it to so many columns so many times."""
        pattern = self.precision_pattern
        entries = pattern.sparse.nnz + len(pattern.dense_unknowns) ** 2
        entries += 2 * len(pattern.derived_levels) * pattern.size
        return self.precision_cost() + streaming(8.0 * entries * (1 + columns / 8) * iterations)

    def in_single_precision(self) -> "Relationship":
        """The same K for many solves that need few digits, where giving up the others makes them faster."""
        return self


class Independent(Relationship):
    """Independent levels."""

    def __init__(self, ids: Text) -> None:
        self.ids = ids

    def multiply(self, v: Floats) -> Floats:
        return v.copy()

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        return rng.normal(size=(self.size, columns))

    def diagonal(self) -> Floats:
        return np.ones(self.size)

    @cached_property
    def precision(self) -> Precision:
        return Precision(sparse.eye_array(self.size, format="csr"), 0.0)
