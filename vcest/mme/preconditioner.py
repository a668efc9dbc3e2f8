"""Preconditioning by each level's own block over its components, and by an incomplete factor of the pedigree.

Eliminate the animals from the youngest. Each leaves its parents what its own records and descendants say
of them, and a link between sire and dam, which is dropped. That factor has the pedigree's own pattern, and
is exact where there are no data. It costs one pass up and one pass down.
"""

import numpy as np

from vcest.linalg.stacks import invert_in_place, multiply_one, per_level
from vcest.mme.blocks import Block, RandomBlock
from vcest.mme.equations import Equations
from vcest.model.residuals import Residuals
from vcest.pedigree.absorption import absorb_progeny, solve_absorbed
from vcest.runtime.arrays import CHUNK, Floats, Indices, Mask, spans
from vcest.runtime.jit import kernel


class Preconditioner:
    """M^-1 for the equations. Unknowns that are held at zero stay there."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        is_free = np.ones((equations.size, 1), bool)
        is_free[equations.dropped] = False
        self._inverses: dict[Block, Floats] = {}
        for block in equations.fixed:
            information = information_blocks(block, equations.residuals)
            self._inverses[block] = _invert_free(information, block.of(is_free)[:, :, 0])
        for block in equations.random:
            self._inverses[block] = _pivot_inverses(block, equations.residuals, block.of(is_free)[:, :, 0])

    def __call__(self, r: Floats) -> Floats:
        """M^-1 r."""
        z = np.empty(r.shape)
        for block in self._equations.fixed:
            _multiply_levels(self._inverses[block], block.of(r), block.of(z))
        for block in self._equations.random:
            if block.prior.pedigree is None:
                _multiply_levels(self._inverses[block], block.of(r), block.of(z))
            else:
                block.of(z)[:] = block.of(r)
                solve_absorbed(block.prior.pedigree, block.g0_inverse, self._inverses[block], block.of(z))
        return z

    def deviations(self) -> Floats:
        """A scale for each unknown, about the standard deviation of its error; 0 if it is set to zero."""
        variances = [np.diagonal(inverses, axis1=1, axis2=2).ravel() for inverses in self._inverses.values()]
        return np.sqrt(np.concatenate(variances))


def information_blocks(block: Block, residuals: Residuals) -> Floats:
    """The diagonal blocks of Z' R^-1 Z on the scale of the unknowns, as (levels, rank, rank)."""
    effect = block.effect
    traits = effect.terms[0].component.shape[1]
    information = np.zeros((len(effect.levels), effect.width, effect.width))
    for records in spans(len(effect.terms[0].level), CHUNK // 16 // traits**2):
        r_inverse = residuals.inverse_blocks(records)
        for one in effect.terms:
            for other in effect.terms:
                _add_information(*one.kernel_arrays, *other.kernel_arrays, records.start, r_inverse, information)
    if np.array_equal(block.basis, np.eye(effect.width)):
        return information
    return per_level(block.basis.T, information @ block.basis)


def _pivot_inverses(block: RandomBlock, residuals: Residuals, is_free: Mask) -> Floats:
    """For each of a random effect's unknown levels, the inverse of its information plus its prior precision."""
    information = information_blocks(block, residuals)
    information, precision = block.prior.rough_diagonals(information.reshape(len(information), block.rank**2))
    pivots = information.reshape(block.size, block.rank, block.rank) + precision[:, None, None] * block.g0_inverse
    animals = 0
    if block.prior.pedigree is not None:
        absorb_progeny(block.prior.pedigree, block.g0_inverse, pivots)
        animals = block.prior.pedigree.size
        pivots[:animals][~is_free[:animals].any(1)] = 0
    pivots[animals:] = _invert_free(pivots[animals:], is_free[animals:])
    return pivots


def _invert_free(blocks: Floats, is_free: Mask) -> Floats:
    """Each block's inverse over its free unknowns, with zeros for the others."""
    both_free = is_free[:, :, None] & is_free[:, None, :]
    return both_free * invert_in_place(np.where(both_free, blocks, np.eye(blocks.shape[1])))


@kernel
def _add_information(
    level: Indices,
    values: Floats,
    component: Indices,
    other_level: Indices,
    other_values: Floats,
    other_component: Indices,
    first_record: int,
    r_inverse: Floats,
    information: Floats,
) -> None:
    """Add z' R^-1 z for two terms, from the records on which they have the same level."""
    traits = component.shape[1]
    for coefficient in range(len(component)):
        for other_coefficient in range(len(other_component)):
            for i in range(len(r_inverse)):
                record = first_record + i
                if level[record] < 0 or level[record] != other_level[record]:
                    continue
                x = values[record, coefficient] if len(values) else 1.0
                other_x = other_values[record, other_coefficient] if len(other_values) else 1.0
                for trait in range(traits):
                    for other_trait in range(traits):
                        row = component[coefficient, trait]
                        column = other_component[other_coefficient, other_trait]
                        if row >= 0 and column >= 0:
                            information[level[record], row, column] += x * other_x * r_inverse[i, trait, other_trait]


@kernel
def _multiply_levels(inverses: Floats, r: Floats, z: Floats) -> None:
    for level in range(len(r)):
        multiply_one(inverses, level * r.shape[1] ** 2, 1.0, r, level, z, level)
