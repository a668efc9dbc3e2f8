"""One effect's share of the mixed model equations.

A random effect's components at a level are u = basis @ w. On the scale of the *traits* the basis only picks the
components that have variance, and w has the inverse covariance G0^-1. On the scale of the principal *components*
(Meyer 2023) the basis is a root of G0, and w has the identity; G0 may then be singular.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.linalg import tiles
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.stacks import per_level
from vcest.model.design import Effect, RandomEffect, flat
from vcest.relationships.inverses import Inverse, Precision
from vcest.runtime.arrays import Array, Floats, Indices


@dataclass(frozen=True, eq=False)
class Block:
    """A fixed effect's equations: ``size`` levels by ``rank`` unknowns, from equation ``start`` on.

    Values on a block have the shape (levels, rank, columns).
    """

    effect: Effect
    start: int
    basis: Floats  # components by rank

    @property
    def size(self) -> int:
        return len(self.effect.levels)

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @property
    def stop(self) -> int:
        return self.start + self.size * self.rank

    @property
    def precision(self) -> Precision | None:
        """The prior, if there is one and its entries are at hand."""
        return None

    @property
    def deviations(self) -> Floats:
        """Each component's standard deviation in the model."""
        return np.full(self.effect.width, np.inf)

    @property
    def prior_precisions(self) -> Floats:
        """The diagonal of G0^-1, for each of a level's unknowns."""
        return np.zeros(self.rank)

    def numbers(self, levels: Indices | None = None) -> Indices:
        """The equations of these levels, or of all, as levels by rank; -1 throughout for level -1."""
        levels = np.arange(self.size) if levels is None else levels.astype(np.int64)
        equations = self.start + levels[:, None] * self.rank + np.arange(self.rank)
        return np.where(levels[:, None] >= 0, equations, -1)

    def of(self, x: Array) -> Array:
        """A view of this block's part of x, which is equations by columns."""
        return x[self.start : self.stop].reshape(self.size, self.rank, x.shape[1])

    def to_levels(self, w: Floats) -> Floats:
        """From the unknowns to the effect's levels, which differ if the prior has unknowns of its own."""
        return w

    def from_levels(self, v: Floats) -> Floats:
        """The transpose of ``to_levels``."""
        return v

    def add_precision_times(self, v: Floats, w: Floats, u: Floats) -> Floats:
        """``from_levels(v)`` plus the prior's inverse covariance times w, given u = ``to_levels(w)``."""
        return v

    @cached_property
    def has_identity_basis(self) -> bool:
        return np.array_equal(self.basis, np.eye(self.effect.width))

    def to_components(self, u: Floats) -> Floats:
        return u if self.has_identity_basis else per_level(self.basis, u)

    def from_components(self, v: Floats) -> Floats:
        """The transpose of ``to_components``."""
        return v if self.has_identity_basis else per_level(self.basis.T, v)

    def values(self, x: Floats) -> Floats:
        """The effect's values (levels, components, columns) for the unknowns x of all the equations."""
        return self.to_components(self.to_levels(self.of(x)))

    def error_covariances(self, inverse: PanelMatrix) -> Floats:
        """The covariances of the errors of each level's components, from the selected inverse of the equations."""
        return self.basis @ self._level_blocks(inverse) @ self.basis.T

    def _level_blocks(self, inverse: PanelMatrix) -> Floats:
        numbers = self.numbers()
        return inverse.take(numbers, numbers)


@dataclass(frozen=True, eq=False)
class RandomBlock(Block):
    """A random effect's equations. Their prior precision is ``k_inverse``'s times ``g0_inverse``."""

    effect: RandomEffect
    k_inverse: Inverse
    root: Floats | None = None  # of the covariance of w on the scale of the traits; None on that of the components

    @property
    def size(self) -> int:
        return self.k_inverse.size

    @property
    def precision(self) -> Precision | None:
        return self.k_inverse if isinstance(self.k_inverse, Precision) else None

    @property
    def is_rank_deficient(self) -> bool:
        """Whether the components that have variance are more than the rank."""
        return self.rank < int(self.basis.any(1).sum())

    @property
    def deviations(self) -> Floats:
        return np.linalg.norm(self.basis if self.root is None else self.basis @ self.root, axis=1)

    @property
    def prior_precisions(self) -> Floats:
        return self.g0_inverse.diagonal()

    @property
    def g0(self) -> Floats:
        """The covariance of the components."""
        root = self.basis if self.root is None else self.basis @ self.root
        return root @ root.T

    @cached_property
    def g0_inverse(self) -> Floats:
        """The inverse covariance of w within a level."""
        if self.root is None:
            return np.eye(self.rank)
        deviations = np.linalg.norm(self.root, axis=1)
        inverse_root = np.linalg.inv(self.root / deviations[:, None]) / deviations
        return inverse_root.T @ inverse_root

    def _by_prior(self, operation: Callable[..., Floats], rows: int, *values: Floats) -> Floats:
        """Apply one of the prior's operations, which gives so many rows, to values on the block."""
        shape = (rows, *values[0].shape[1:])
        if not self.rank:
            return np.empty(shape)
        return operation(*map(flat, values)).reshape(shape)

    def to_levels(self, w: Floats) -> Floats:
        return self._by_prior(self.k_inverse.to_levels, len(self.effect.levels), w)

    def from_levels(self, v: Floats) -> Floats:
        return self._by_prior(self.k_inverse.from_levels, self.size, v)

    def add_precision_times(self, v: Floats, w: Floats, u: Floats) -> Floats:
        if self.root is not None and self.rank:
            unknowns_are_levels = np.may_share_memory(u, w)
            w = per_level(self.g0_inverse, w)
            u = w if unknowns_are_levels else per_level(self.g0_inverse, u)
        return self._by_prior(self.k_inverse.add_precision_times, self.size, v, w, u)

    def _level_blocks(self, inverse: PanelMatrix) -> Floats:
        """A level that a singular K derives from the unknowns needs the whole of their inverse."""
        of_unknowns = super()._level_blocks(inverse)
        precision = self.precision
        if precision is None or not precision.has_derived_levels:
            return of_unknowns
        whole = inverse.take_dense(self.numbers().ravel()).reshape(self.size, self.rank, self.size, self.rank)
        blocks = np.empty((len(self.effect.levels), self.rank, self.rank))
        blocks[precision.free_levels] = of_unknowns[: len(precision.free_levels)]
        for a, b in zip(*np.tril_indices(self.rank)):
            with_unknowns = tiles.product(precision.loadings, np.ascontiguousarray(whole[:, a, :, b]))
            covariances = np.einsum("lj,lj->l", with_unknowns, precision.loadings)
            blocks[precision.derived_levels, a, b] = covariances
            blocks[precision.derived_levels, b, a] = covariances
        return blocks
