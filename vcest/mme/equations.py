"""Henderson's mixed model equations C x = W' R^-1 y at given (co)variances, as products.

W = [X Z] is the whole design, and C = W' R^-1 W plus K^-1 x G0^-1 for each random effect. Unknowns are equations by
columns, and values on records are (records, traits, columns).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vcest.mme.blocks import Block, RandomBlock
from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.model.residuals.base import Residuals
from vcest.relationships.inverses import Inverse
from vcest.runtime.arrays import Floats, Indices

_WORST_CONDITION = 1e4  # of the root of a correlation matrix, for it to be inverted


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations of a model, with the R and the response that they were handed."""

    model: Model
    fixed: list[Block]
    random: list[RandomBlock]
    dropped: Indices  # the equations whose unknowns are held at zero
    residuals: Residuals
    response: Floats  # y, as records by traits

    @classmethod
    def at(
        cls, model: Model, roots: Sequence[Floats], components: bool = False, k_inverses: Sequence[Inverse] = ()
    ) -> "Equations":
        """For the model's own observations and residuals, at the roots of its matrices.

        ``components`` asks for the scale of the principal components wherever it is possible. ``k_inverses`` has one
        for each random effect; by default they are the relationships' precisions, entry by entry.
        """
        fixed = []
        random = []
        size = 0
        for effect in model.fixed:
            fixed.append(Block(effect, size, np.eye(effect.width)))
            size = fixed[-1].stop
        k_inverses = k_inverses or [effect.relationship.precision for effect in model.random]
        for random_effect, root, k_inverse in zip(model.random, roots, k_inverses):
            random.append(_random_block(random_effect, size, root, k_inverse, components))
            size = random[-1].stop
        dropped = _dependent_equations(model, [*fixed, *random])
        return cls(model, fixed, random, dropped, model.residuals_at(roots), model.observations.y)

    @property
    def blocks(self) -> list[Block]:
        return [*self.fixed, *self.random]

    @property
    def size(self) -> int:
        return self.blocks[-1].stop if self.blocks else 0

    def without_random(self) -> "Equations":
        """The fixed effects' equations alone, X' R^-1 X b = X' R^-1 y."""
        size = self.fixed[-1].stop if self.fixed else 0
        return replace(self, random=[], dropped=self.dropped[self.dropped < size])

    def fitted(self, x: Floats) -> Floats:
        """W x."""
        return self.to_records([block.to_levels(block.of(x)) for block in self.blocks], x.shape[1])

    def to_records(self, on_levels: list[Floats], columns: int) -> Floats:
        """W x, from each block's ``to_levels`` of x."""
        on_records = np.zeros((*self.response.shape, columns))
        for block, u in zip(self.blocks, on_levels):
            block.effect.z_times(block.to_components(u), on_records)
        return on_records

    def wt_times(self, r: Floats) -> Floats:
        """W'r."""
        product = np.empty((self.size, r.shape[2]))
        for block in self.blocks:
            block.of(product)[:] = block.from_levels(block.from_components(block.effect.zt_times(r)))
        product[self.dropped] = 0
        return product

    def right_side(self, y: Floats | None = None) -> Floats:
        """W' R^-1 y, by default for the response."""
        if y is None:
            y = self.response[:, :, None]
        return self.wt_times(self.residuals.solve(y))

    def right_side_for(self, block: Block, loads: Floats) -> Floats:
        """The B for which B'x is ``loads`` (levels, components, columns) times the block's values."""
        right = np.zeros((self.size, loads.shape[2]))
        block.of(right)[:] = block.from_levels(block.from_components(loads))
        right[self.dropped] = 0
        return right

    def multiply(self, x: Floats) -> Floats:
        """C x."""
        on_levels = [block.to_levels(block.of(x)) for block in self.blocks]
        return self._add_k_inverses(self.residuals.solve(self.to_records(on_levels, x.shape[1])), x, on_levels)

    def priors_times(self, x: Floats) -> Floats:
        """(C - W' R^-1 W) x: the part of C x that comes from the random effects' own distribution."""
        on_levels = [block.to_levels(block.of(x)) for block in self.blocks]
        return self._add_k_inverses(np.zeros((*self.response.shape, x.shape[1])), x, on_levels)

    def _add_k_inverses(self, r: Floats, x: Floats, on_levels: list[Floats]) -> Floats:
        """W'r plus the priors' precision times x, whose values on the levels are given too."""
        product = np.empty(x.shape)
        for block, u in zip(self.blocks, on_levels):
            from_records = block.from_components(block.effect.zt_times(r))
            block.of(product)[:] = block.add_precision_times(from_records, block.of(x), u)
        product[self.dropped] = 0
        return product

    def solutions(self, x: Floats) -> list[Floats]:
        """Each effect's values (levels by components), from one column of unknowns."""
        return [block.values(x)[:, :, 0] for block in self.blocks]

    @property
    def log_prior_determinant(self) -> float:
        """log |R| plus the log-determinant of the covariance of all random unknowns."""
        total = self.residuals.log_determinant
        for block in self.random:
            assert block.precision
            total += block.rank * block.precision.log_determinant
            if block.root is not None:
                random_levels = block.size - block.effect.fixed_levels
                total += 2 * random_levels * np.linalg.slogdet(block.root)[1]
        return float(total)


def _random_block(effect: RandomEffect, start: int, root: Floats, k_inverse: Inverse, components: bool) -> RandomBlock:
    """An effect with fixed levels always keeps the scale of the traits, since that is the scale of those levels."""
    has_variance = root.any(1)
    if effect.fixed_levels or (not components and _is_invertible(root[has_variance])):
        return RandomBlock(effect, start, np.eye(effect.width)[:, has_variance], k_inverse, root[has_variance])
    return RandomBlock(effect, start, root, k_inverse)


def _is_invertible(root: Floats) -> bool:
    if root.shape[0] != root.shape[1] or not root.size:
        return False
    correlation_root = root / np.linalg.norm(root, axis=1, keepdims=True)
    return bool(np.linalg.cond(correlation_root) < _WORST_CONDITION)


def _dependent_equations(model: Model, blocks: list[Block]) -> Indices:
    """The equations of the fixed levels that are set to zero."""
    equations: list[Indices] = [np.empty(0, np.int64)]
    for block, estimable in zip(blocks, model.fixed_part.estimable):
        if len(estimable):
            level_count = len(block.effect.levels)
            fixed_levels = np.arange(level_count - len(estimable), level_count)
            equations.append(block.numbers(fixed_levels)[~estimable])
    return np.concatenate(equations)
