"""The mixed model equations C x = W' R^-1 y at given (co)variances, as products.

A group's components at a level are u = basis @ w. On the scale of the *traits* the basis only picks
the components that have variance, and w has inverse covariance G0^-1. On the scale of the principal
*components* (Meyer 2023) it is a root of G0, and w has the identity; G0 may then be singular.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.linalg.entries import PanelMatrix
from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.model.observations import Residuals
from vcest.relationships.base import Precision, Prior
from vcest.runtime.arrays import Array


@dataclass(frozen=True)
class Block:
    """One effect's equations: ``size`` unknown levels by ``rank``, from ``start`` on."""

    effect: Effect
    start: int
    basis: Array
    prior: Prior | None = None  # None for a fixed effect
    root: Array | None = None  # of the covariance of w, on the scale of the traits

    @property
    def size(self) -> int:
        return self.prior.size if self.prior else len(self.effect.levels)

    @property
    def precision(self) -> Precision | None:
        """The prior, if its entries are at hand."""
        return self.prior if isinstance(self.prior, Precision) else None

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @property
    def stop(self) -> int:
        return self.start + self.size * self.rank

    @cached_property
    def inner(self) -> Array:
        """The inverse covariance of w within a level."""
        if self.root is None:
            return np.eye(self.rank)
        deviations = np.linalg.norm(self.root, axis=1)
        half = np.linalg.inv(self.root / deviations[:, None]) / deviations
        return half.T @ half

    @cached_property
    def _plain(self) -> bool:
        return np.array_equal(self.basis, np.eye(self.effect.width))

    def numbers(self, levels: Array | None = None) -> Array:
        """The equations of these unknown levels, a row to each; -1 throughout for level -1."""
        levels = np.arange(self.size) if levels is None else levels.astype(np.int64)
        return np.where(levels[:, None] >= 0, self.start + levels[:, None] * self.rank + np.arange(self.rank), -1)

    def of(self, x: Array) -> Array:
        """This block's part of x, as (unknown levels, rank, columns)."""
        return x[self.start : self.stop].reshape(self.size, self.rank, x.shape[1])

    @property
    def deficient(self) -> bool:
        """Whether the components that have variance are more than the rank."""
        return self.rank < int(self.basis.any(1).sum())

    def to_levels(self, w: Array) -> Array:
        if not self.rank:
            return np.empty((len(self.effect.levels), *w.shape[1:]))
        return w if self.prior is None else _unflat(self.prior.to_levels(_flat(w)), w)

    def from_levels(self, u: Array) -> Array:
        if not self.rank:
            return np.empty((self.size, *u.shape[1:]))
        return u if self.prior is None else _unflat(self.prior.from_levels(_flat(u)), u)

    def with_prior(self, pull: Array, w: Array, u: Array) -> Array:
        """``from_levels(pull)`` plus the inverse covariance times w, where u is ``to_levels(w)``."""
        if self.prior is None:
            return pull
        if not self.rank:
            return w
        if self.root is not None:
            same, w = np.may_share_memory(u, w), within(self.inner, w)
            u = w if same else within(self.inner, u)
        return _unflat(self.prior.gather(_flat(pull), _flat(w), _flat(u)), w)

    def error_covariances(self, inverse: PanelMatrix) -> Array:
        """Of each level's components, from the selected inverse."""
        precision, numbers, rank = self.precision, self.numbers(), self.rank
        own = inverse.take(numbers, numbers)
        if precision and len(precision.derived):
            whole = inverse.take_dense(numbers.ravel()).reshape(self.size, rank, self.size, rank)
            free, own = own[: len(precision.free)], np.empty((len(self.effect.levels), rank, rank))
            own[precision.free] = free
            for a, b in zip(*np.tril_indices(rank)):
                products = np.einsum("lj,lj->l", precision.loadings @ whole[:, a, :, b], precision.loadings)
                own[precision.derived, a, b] = own[precision.derived, b, a] = products
        return self.basis @ own @ self.basis.T

    def to_components(self, u: Array) -> Array:
        return u if self._plain else within(self.basis, u)

    def from_components(self, u: Array) -> Array:
        return u if self._plain else within(self.basis.T, u)


def _flat(u: Array) -> Array:
    return u.reshape(len(u), u.shape[1] * u.shape[2])


def _unflat(u: Array, like: Array) -> Array:
    return u.reshape(len(u), *like.shape[1:])


def within(matrix: Array, u: Array) -> Array:
    """``matrix @ u[level]`` at every level."""
    if u.shape[2] == 1:
        return (u[:, :, 0] * matrix[0] if matrix.shape == (1, 1) else u[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ u


class Equations:
    """``roots`` has a root of each of the model's matrices. ``components`` asks for that scale in every group.

    A group with unknown-parent groups always keeps the scale of the traits, on which they are fixed.
    ``priors`` stand in for the relationships' precisions.
    """

    def __init__(
        self, model: Model, roots: Sequence[Array], components: bool = False, priors: Sequence[Prior] = ()
    ) -> None:
        self.model = model
        self.residuals = Residuals(model.observations, [root @ root.T for root in roots[len(model.random) :]])
        self.blocks: list[Block] = []
        for effect in model.fixed:
            self.blocks.append(Block(effect, self.size, np.eye(effect.width)))
        for effect, root, prior in zip(model.random, roots, priors or [e.related.precision for e in model.random]):
            active = root.any(1)
            if effect.related.groups or (not components and _well_conditioned(root[active])):
                self.blocks.append(Block(effect, self.size, np.eye(effect.width)[:, active], prior, root[active]))
            else:
                self.blocks.append(Block(effect, self.size, root, prior))

    @property
    def size(self) -> int:
        return self.blocks[-1].stop if self.blocks else 0

    @property
    def random(self) -> list[Block]:
        return self.blocks[len(self.model.fixed) :]

    @cached_property
    def dropped(self) -> Array:
        """The equations of the fixed levels that are set to zero."""
        parts = [np.empty(0, np.int64)]
        for block, estimable in zip(self.blocks, self.model.fixed_part.estimable):
            if len(estimable):
                levels = np.arange(len(block.effect.levels) - len(estimable), len(block.effect.levels))
                parts.append(block.numbers(levels)[~estimable])
        return np.concatenate(parts)

    def _spread(self, levels: list[Array], columns: int) -> Array:
        values = np.zeros((*self.model.observations.y.shape, columns))
        for block, u in zip(self.blocks, levels):
            block.effect.spread(block.to_components(u), values)
        return values

    def fitted(self, x: Array) -> Array:
        """W x."""
        return self._spread([block.to_levels(block.of(x)) for block in self.blocks], x.shape[1])

    def collect(self, r: Array) -> Array:
        """W' r."""
        x = np.empty((self.size, r.shape[2]))
        for block in self.blocks:
            block.of(x)[:] = block.from_levels(block.from_components(block.effect.collect(r)))
        x[self.dropped] = 0
        return x

    def right_side(self, y: Array | None = None) -> Array:
        """W' R^-1 y, by default for the observations."""
        return self.collect(self.residuals.weigh(self.model.observations.y[:, :, None] if y is None else y))

    def multiply(self, x: Array, data: bool = True) -> Array:
        """C x, or without ``data`` its part from the random effects' own distribution."""
        levels = [block.to_levels(block.of(x)) for block in self.blocks]
        weighed, product = self.residuals.weigh(self._spread(levels if data else [], x.shape[1])), np.empty(x.shape)
        for block, u in zip(self.blocks, levels):
            block.of(product)[:] = block.with_prior(
                block.from_components(block.effect.collect(weighed)), block.of(x), u
            )
        product[self.dropped] = 0
        return product

    def solutions(self, x: Array) -> list[Array]:
        """Each effect's values (levels by components), from one column of unknowns."""
        return [block.to_components(block.to_levels(block.of(x)))[:, :, 0] for block in self.blocks]

    @property
    def log_prior_determinant(self) -> float:
        """log |R| plus the log-determinant of the covariance of all random unknowns."""
        total = self.residuals.log_determinant
        for block in self.random:
            assert block.precision
            total += block.rank * block.precision.log_determinant
            if block.root is not None:
                total += 2 * (block.size - block.effect.related.groups) * np.linalg.slogdet(block.root)[1]
        return float(total)


def _well_conditioned(root: Array) -> bool:
    if root.shape[0] != root.shape[1] or not root.size:
        return False
    return bool(np.linalg.cond(root / np.linalg.norm(root, axis=1, keepdims=True)) < 1e4)
