"""The mixed model equations C x = W' R^-1 y at given (co)variances, as products.

A group's components at a level are u = basis @ w. On the scale of the *traits* the basis only picks
the components that have variance, and w has inverse covariance G0^-1. On the scale of the principal
*components* (Meyer 2023) it is a root of G0, and w has the identity; G0 may then be singular.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.model.observations import Residuals
from vcest.model.relationships.base import Precision
from vcest.runtime.arrays import Array


@dataclass(frozen=True)
class Block:
    """One effect's equations: ``size`` unknown levels by ``rank``, from ``start`` on."""

    effect: Effect
    start: int
    basis: Array
    precision: Precision | None = None  # None for a fixed effect
    root: Array | None = None  # of the covariance of w, on the scale of the traits

    @property
    def size(self) -> int:
        return self.precision.size if self.precision else len(self.effect.levels)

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

    def across(self, operator: str, w: Array) -> Array:
        """Apply one of the precision's operators across the levels."""
        if self.precision is None:
            return w
        product = getattr(self.precision, operator)(w.reshape(len(w), w.shape[1] * w.shape[2]))
        return product.reshape(len(product), *w.shape[1:])

    def expand(self, w: Array) -> Array:
        """The effect's values at every level and component."""
        u = self.across("to_levels", w)
        return u if self._plain else within(self.basis, u)

    def contract(self, u: Array) -> Array:
        """The transpose of ``expand``."""
        return self.across("from_levels", u if self._plain else within(self.basis.T, u))


def within(matrix: Array, u: Array) -> Array:
    """``matrix @ u[level]`` at every level."""
    if u.shape[2] == 1:
        return (u[:, :, 0] * matrix[0] if matrix.shape == (1, 1) else u[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ u


class Equations:
    """``roots`` has a root of each of the model's matrices. ``components`` asks for that scale in every group.

    A group with unknown-parent groups always keeps the scale of the traits, on which they are fixed.
    """

    def __init__(self, model: Model, roots: Sequence[Array], components: bool = False) -> None:
        self.model = model
        self.residuals = Residuals(model.observations, [root @ root.T for root in roots[len(model.random) :]])
        self.blocks: list[Block] = []
        for effect in model.fixed:
            self.blocks.append(Block(effect, self.size, np.eye(effect.width)))
        for effect, root in zip(model.random, roots):
            active, precision = root.any(1), effect.related.precision
            if effect.related.groups or (not components and _well_conditioned(root[active])):
                self.blocks.append(Block(effect, self.size, np.eye(effect.width)[:, active], precision, root[active]))
            else:
                self.blocks.append(Block(effect, self.size, root, precision))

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
                levels = np.arange(block.size - len(estimable), block.size)
                parts.append(block.numbers(levels)[~estimable[:, block.basis.any(1)]])
        return np.concatenate(parts)

    @property
    def fixed_rank(self) -> int:
        """The number of fixed equations that are kept."""
        estimable = self.model.fixed_part.estimable
        return sum(int(kept[:, block.basis.any(1)].sum()) for block, kept in zip(self.blocks, estimable))

    def fitted(self, x: Array) -> Array:
        """W x."""
        values = np.zeros((*self.model.observations.y.shape, x.shape[1]))
        for block in self.blocks:
            block.effect.spread(block.expand(block.of(x)), values)
        return values

    def collect(self, r: Array) -> Array:
        """W' r."""
        x = np.empty((self.size, r.shape[2]))
        for block in self.blocks:
            block.of(x)[:] = block.contract(block.effect.collect(r))
        x[self.dropped] = 0
        return x

    def right_side(self, y: Array | None = None) -> Array:
        """W' R^-1 y, by default for the observations."""
        return self.collect(self.residuals.weigh(self.model.observations.y[:, :, None] if y is None else y))

    def add_prior(self, x: Array, onto: Array) -> Array:
        for block in self.random:
            pull = block.across("multiply", block.of(x))
            block.of(onto)[:] += pull if block.root is None else within(block.inner, pull)
        onto[self.dropped] = 0
        return onto

    def multiply(self, x: Array) -> Array:
        """C x."""
        return self.add_prior(x, self.right_side(self.fitted(x)))

    def solutions(self, x: Array) -> list[Array]:
        """Each effect's values (levels by components), from one column of unknowns."""
        return [block.expand(block.of(x))[:, :, 0] for block in self.blocks]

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
