"""The equations solved by iteration on the data, preconditioned with each level's own block."""

import numpy as np

from vcest.linalg.krylov import Iterated, conjugate_gradients
from vcest.model.equations import Block, Equations, within
from vcest.model.observations import Residuals
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel


class BlockJacobi:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        kept = np.ones((equations.size, 1), bool)
        kept[equations.dropped] = False
        self.inverses = [
            _inverted(_own_blocks(block, equations.residuals), block.of(kept)[:, :, 0]) for block in equations.blocks
        ]

    def __call__(self, r: Array) -> Array:
        z = np.empty(r.shape)
        for block, inverse in zip(self.equations.blocks, self.inverses):
            _apply(inverse, block.of(r), block.of(z))
        return z


def solve_iteratively(
    equations: Equations, right: Array, tolerance: float, max_iterations: int, start: Array | None = None
) -> Iterated:
    with journal.phase("iterating"):
        return conjugate_gradients(equations.multiply, BlockJacobi(equations), right, tolerance, max_iterations, start)


def information_blocks(block: Block, residuals: Residuals) -> Array:
    """The diagonal blocks of Z' R^-1 Z, for each level, on the scale of the unknowns."""
    effect = block.effect
    blocks = np.zeros((len(effect.levels), effect.width, effect.width))
    for one in effect.terms:
        for other in effect.terms:
            _accumulate(*one.arrays, *other.arrays, residuals.inverses, residuals.pattern, residuals.weight, blocks)
    return blocks if np.array_equal(block.basis, np.eye(effect.width)) else within(block.basis.T, blocks @ block.basis)


def _own_blocks(block: Block, residuals: Residuals) -> Array:
    blocks = information_blocks(block, residuals)
    if block.precision is None:
        return blocks
    blocks = block.precision.from_levels(blocks.reshape(len(blocks), block.rank**2), squared=True)
    return blocks.reshape(block.size, block.rank, block.rank) + block.precision.diagonal()[:, None, None] * block.inner


def _inverted(blocks: Array, kept: Array) -> Array:
    both = kept[:, :, None] & kept[:, None, :]
    blocks = np.where(both, blocks, np.eye(kept.shape[1]))
    if kept.shape[1] == 1:
        return both / blocks
    scale = np.diagonal(blocks, axis1=1, axis2=2) ** -0.5
    scale = scale[:, :, None] * scale[:, None, :]
    return both * scale * np.linalg.inv(blocks * scale)


@kernel
def _accumulate(
    level: Array,
    values: Array,
    component: Array,
    other_level: Array,
    other_values: Array,
    other_component: Array,
    inverses: Array,
    pattern: Array,
    weight: Array,
    blocks: Array,
) -> None:
    for b in range(len(component)):
        for c in range(len(other_component)):
            for i in range(len(level)):
                if level[i] < 0 or level[i] != other_level[i]:
                    continue
                x = (
                    weight[i]
                    * (values[i, b] if len(values) else 1.0)
                    * (other_values[i, c] if len(other_values) else 1.0)
                )
                for s in range(component.shape[1]):
                    for t in range(component.shape[1]):
                        if component[b, s] >= 0 and other_component[c, t] >= 0:
                            blocks[level[i], component[b, s], other_component[c, t]] += x * inverses[pattern[i], s, t]


@kernel
def _apply(inverses: Array, r: Array, z: Array) -> None:
    n, k, v = r.shape
    for level in range(n):
        block, given, product = at(inverses, level * k * k), at(r, level * k * v), at(z, level * k * v)
        for a in range(k):
            for c in range(v):
                total = 0.0
                for b in range(k):
                    total += block[a * k + b] * given[b * v + c]
                product[a * v + c] = total
