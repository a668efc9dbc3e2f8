"""Preconditioning by each level's own block over its components, and by an incomplete factor of the pedigree.

Eliminate the animals from the youngest. Each leaves its parents what its own records and descendants say
of them, and a link between sire and dam, which is dropped. That factor has the pedigree's own pattern, and
is exact where there are no data. It costs one pass up and one pass down.
"""

import numpy as np

from vcest.mme.equations import Block, Equations, within
from vcest.model.observations import Residuals
from vcest.pedigree.absorption import absorb_progeny, invert_blocks, solve_absorbed, times
from vcest.runtime.arrays import Array
from vcest.runtime.jit import kernel


class Preconditioner:
    def __init__(self, equations: Equations) -> None:
        self.blocks = equations.blocks
        kept = np.ones((equations.size, 1), bool)
        kept[equations.dropped] = False
        self.inverses = [_inverses(block, equations.residuals, block.of(kept)[:, :, 0]) for block in self.blocks]

    def __call__(self, r: Array) -> Array:
        z = np.empty(r.shape)
        for block, inverse in zip(self.blocks, self.inverses):
            if block.prior and (a := block.prior.lineage):
                block.of(z)[:] = block.of(r)
                solve_absorbed(a, block.inner, inverse, block.of(z))
            else:
                _apply(inverse, block.of(r), block.of(z))
        return z

    def deviations(self) -> Array:
        """A scale for each unknown, about the standard deviation of its error; 0 if it is set to zero."""
        return np.sqrt(np.concatenate([np.diagonal(inverse, axis1=1, axis2=2).ravel() for inverse in self.inverses]))


def information_blocks(block: Block, residuals: Residuals) -> Array:
    """The diagonal blocks of Z' R^-1 Z, for each level, on the scale of the unknowns."""
    effect = block.effect
    blocks = np.zeros((len(effect.levels), effect.width, effect.width))
    for one in effect.terms:
        for other in effect.terms:
            _accumulate(*one.arrays, *other.arrays, residuals.inverses, residuals.pattern, residuals.weight, blocks)
    return blocks if np.array_equal(block.basis, np.eye(effect.width)) else within(block.basis.T, blocks @ block.basis)


def _inverses(block: Block, residuals: Residuals, kept: Array) -> Array:
    blocks, done = information_blocks(block, residuals), 0
    if block.prior:
        blocks, diagonal = block.prior.rough_diagonals(blocks.reshape(len(blocks), block.rank**2))
        blocks = blocks.reshape(block.size, block.rank, block.rank) + diagonal[:, None, None] * block.inner
        if a := block.prior.lineage:
            absorb_progeny(a, block.inner, blocks)
            done = a.size
    both = kept[done:, :, None] & kept[done:, None, :]
    blocks[done:] = both * invert_blocks(np.where(both, blocks[done:], np.eye(block.rank)))
    return blocks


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
    for level in range(len(r)):
        times(inverses, level * r.shape[1] ** 2, 1.0, r, level, z, level)
