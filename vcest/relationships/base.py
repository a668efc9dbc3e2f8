"""What a solver may know of a relationship K."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.io.tables.text import Text
from vcest.linalg.dense import pivoted_root
from vcest.pedigree.a_matrix import AMatrix
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.cost import Cost, arithmetic, streaming


def _nothing() -> Array:
    return np.empty(0, np.int64)


class Prior(ABC):
    """K as the equations use it: unknowns w, from which the levels' values u follow, and their inverse covariance."""

    lineage: AMatrix | None = None  # a pedigree whose A^-1 is part of that, over the first unknowns

    @property
    @abstractmethod
    def size(self) -> int: ...

    def to_levels(self, w: Array) -> Array:
        return w

    def from_levels(self, u: Array) -> Array:
        """The transpose of ``to_levels``."""
        return u

    def unknowns(self, u: Array) -> Array:
        """Some w whose levels are near u."""
        return u

    @abstractmethod
    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        """``from_levels(pull)`` plus the inverse covariance times w, given u = ``to_levels(w)``. May overwrite pull."""

    @abstractmethod
    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        """For preconditioning: each unknown's share of the levels' information, and its own precision beyond
        ``lineage``.
        """


@dataclass(frozen=True)
class Precision(Prior):
    """A prior with its entries at hand: the inverse covariance is ``sparse`` plus a ``dense`` block.

    As a rule each level is an unknown and this is K^-1. A singular K has fewer unknowns than levels:
    level ``free[j]`` is then unknown j, and the levels ``derived`` are ``loadings @ w``.
    """

    sparse: sparse.csr_array
    log_determinant: float  # of the covariance of the random unknowns
    block: Array = field(default_factory=_nothing)  # the unknowns that ``dense`` joins
    dense: Array = field(default_factory=lambda: np.empty((0, 0)))
    free: Array = field(default_factory=_nothing)
    derived: Array = field(default_factory=_nothing)
    loadings: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def size(self) -> int:
        return int(self.sparse.shape[0])

    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        product = self.sparse @ w
        product += self.from_levels(pull)
        if len(self.block):
            product[self.block] += self.dense @ w[self.block]
        return product

    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        diagonal = self.sparse.diagonal()
        diagonal[self.block] += self.dense.diagonal()
        return self.from_levels(information, squared=True), diagonal

    def unknowns(self, u: Array) -> Array:
        return u if not len(self.derived) else u[self.free] if len(self.free) else np.zeros((self.size, u.shape[1]))

    def to_levels(self, w: Array) -> Array:
        if not len(self.derived):
            return w
        u = np.empty((len(self.free) + len(self.derived), w.shape[1]))
        u[self.free], u[self.derived] = w[: len(self.free)], self.loadings @ w
        return u

    def from_levels(self, u: Array, squared: bool = False) -> Array:
        """The transpose of ``to_levels``; ``squared`` squares its entries, to carry a diagonal across."""
        if not len(self.derived):
            return u
        w = (self.loadings**2 if squared else self.loadings).T @ u[self.derived]
        w[: len(self.free)] += u[self.free]
        return w


class Relationship(ABC):
    """The last ``groups`` levels are fixed: K has no rows for them, and the others' solutions include theirs."""

    ids: Text
    groups = 0
    has_sparse_inverse = True

    @property
    def may_be_singular(self) -> bool:
        return self.rank_bound < self.size

    @property
    def size(self) -> int:
        """The number of random levels."""
        return len(self.ids) - self.groups

    @abstractmethod
    def multiply(self, v: Array) -> Array:
        """K V."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Each random level's variance, as reliabilities count it."""

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        """Normal columns with covariance K."""
        return self._root @ rng.normal(size=(self._root.shape[1], columns))

    @cached_property
    def _root(self) -> Array:
        root, order = pivoted_root(self.block(np.arange(self.size)))
        return root[np.argsort(order)]

    def variances(self) -> Array:
        """K's own diagonal, where that differs from ``diagonal``."""
        return self.diagonal()

    @property
    @abstractmethod
    def precision(self) -> Precision: ...

    @property
    def outline(self) -> Precision:
        """The expected shape of ``precision``, without the numbers that are costly."""
        return self.precision

    def precision_cost(self) -> Cost:
        return Cost()

    @property
    def has_marker_form(self) -> bool:
        return False

    def operator(self, markers: bool) -> Prior:
        """The prior for iteration.

        With ``markers``, one that has marker effects among its unknowns, if there is one.
        """
        return self.precision

    def operator_cost(self, markers: bool, columns: int, iterations: int) -> Cost:
        entries = (
            self.outline.sparse.nnz + len(self.outline.block) ** 2 + 2 * len(self.outline.derived) * self.outline.size
        )
        return self.precision_cost() + streaming(8.0 * entries * (1 + columns / 8) * iterations)

    @property
    def rank_bound(self) -> int:
        """If it is less than ``size``, ``root`` has this many columns."""
        return self.size

    def root(self, levels: Array) -> Array:
        """These rows of an L with K = L L'."""
        raise NotImplementedError

    def units(self, levels: Array) -> Array:
        units = np.zeros((self.size, len(levels)))
        units[levels, np.arange(len(levels))] = 1
        return units

    def columns(self, levels: Array) -> Array:
        return self.multiply(self.units(levels))

    def block(self, levels: Array) -> Array:
        """K among distinct levels, as a new dense matrix."""
        block = np.empty((len(levels),) * 2)
        for span in spans(len(levels), CHUNK // self.size):
            block[span] = self.columns(levels[span])[levels].T
        return block

    def block_cost(self, count: int) -> Cost:
        return arithmetic(200.0 * count * self.size, held=count * count)

    def from_groups(self, g: Array) -> Array:
        """What the effects g of the groups add to every level."""
        return np.zeros((self.size, g.shape[1]))

    def to_groups(self, v: Array) -> Array:
        """The transpose of ``from_groups``."""
        return v[:0]


class Identity(Relationship):
    def __init__(self, ids: Text) -> None:
        self.ids = ids

    def multiply(self, v: Array) -> Array:
        return v.copy()

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        return rng.normal(size=(self.size, columns))

    def diagonal(self) -> Array:
        return np.ones(self.size)

    @cached_property
    def precision(self) -> Precision:
        return Precision(sparse.eye_array(self.size, format="csr"), 0.0)
