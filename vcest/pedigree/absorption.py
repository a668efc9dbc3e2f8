"""An incomplete factor of the animal equations, Z'R^-1 Z + A^-1 x G0^-1, by absorbing progeny into their parents.

The animals are eliminated from the youngest. Each has a small matrix over its components. Its Mendelian sampling term
has the precision G0^-1 / d. The link that elimination makes between its sire and its dam is dropped.
"""

import numpy as np

from vcest.linalg.stacks import invert_one, multiply_one
from vcest.pedigree.a_matrix import AMatrix
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.jit import at, kernel, variable


def absorb_progeny(a: AMatrix, g0_inverse: Floats, blocks: Floats) -> None:
    """Turn each animal's information into the inverse of its pivot, in place.

    ``blocks`` is (levels, components, components). UPG receive information, and are not inverted.
    """
    work = np.empty((2, *g0_inverse.shape))
    _absorb(a.parent, a.diagonal_d, np.ascontiguousarray(g0_inverse), blocks, work)


@kernel
def _absorb(parent: Indices, mendelian_variance: Floats, g0_inverse: Floats, blocks: Floats, work: Floats) -> None:
    """With B the animal's information and P = B + G0^-1 / d its pivot, each parent gains (G0^-1 / d) P^-1 B / 4.

    In this form nothing cancels when B is small.
    """
    order = len(g0_inverse)
    information = work[0]
    solved = work[1]
    for animal in range(len(parent) - 1, -1, -1):
        d = mendelian_variance[animal]
        for row in range(order):
            for column in range(order):
                information[row, column] = blocks[animal, row, column]
                blocks[animal, row, column] += g0_inverse[row, column] / d
        invert_one(blocks, animal)
        for row in range(order):
            for column in range(order):
                total = 0.0
                for k in range(order):
                    total += blocks[animal, row, k] * information[k, column]
                solved[row, column] = total
        selfed = parent[animal, 0] == parent[animal, 1]
        share = (0.5 if selfed else 0.25) / d
        for row in range(order):
            for column in range(order):
                total = 0.0
                for k in range(order):
                    total += g0_inverse[row, k] * solved[k, column]
                for side in range(2):
                    if parent[animal, side] >= 0:
                        blocks[parent[animal, side], row, column] += share * total


def solve_absorbed(a: AMatrix, g0_inverse: Floats, pivot_inverses: Floats, x: Floats) -> None:
    """Solve with the incomplete factor, in place: one pass up the pedigree and one pass down.

    ``x`` is (levels, components, columns). Levels after the animals are only multiplied by their pivots' inverses.
    """
    if x.shape[1] == 1:
        _solve_one_component(a.parent, a.diagonal_d, g0_inverse[0, 0] / 2, pivot_inverses.ravel(), x[:, 0])
    else:
        _solve(a.parent, a.diagonal_d, g0_inverse / 2, pivot_inverses, x, np.empty((2, *x.shape[1:])))


@kernel
def _solve_one_component(
    parent: Indices, mendelian_variance: Floats, half_g0_inverse: float, pivot_inverses: Floats, x: Floats
) -> None:
    """As ``_solve``, without its inner loops over the components."""
    columns = x.shape[1]
    for level in range(len(x) - 1, -1, -1):
        level_row = at(x, level * columns)
        for c in range(columns):
            level_row[c] *= pivot_inverses[level]
        if level >= len(parent):
            continue
        for side in range(2):
            parent_level = parent[level, side]
            if parent_level >= 0:
                parent_row = at(x, parent_level * columns)
                share = half_g0_inverse / mendelian_variance[level]
                if parent_level > level:  # a UPG, which has had its turn already
                    share *= pivot_inverses[parent_level]
                for c in range(columns):
                    parent_row[c] += share * level_row[c]
    for animal in range(len(parent)):
        animal_row = at(x, animal * columns)
        share = half_g0_inverse / mendelian_variance[animal] * pivot_inverses[animal]
        for side in range(2):
            if parent[animal, side] >= 0:
                parent_row = at(x, parent[animal, side] * columns)
                for c in range(columns):
                    animal_row[c] += share * parent_row[c]


@kernel
def _solve(
    parent: Indices,
    mendelian_variance: Floats,
    half_g0_inverse: Floats,
    pivot_inverses: Floats,
    x: Floats,
    work: Floats,
) -> None:
    """Up: each animal's solved value goes to its parents' right-hand sides. Down: it follows its parents."""
    block_size = len(half_g0_inverse) ** 2
    row_size = x.shape[1] * x.shape[2]
    first = variable(0)
    second = variable(1)
    first_row = at(work, 0)
    second_row = at(work, row_size)
    for step in range(len(x)):
        # The animals from the youngest, and then the other levels.
        level = len(parent) - 1 - step if step < len(parent) else step
        multiply_one(pivot_inverses, level * block_size, 1.0, x, level, work, first)
        level_row = at(x, level * row_size)
        for c in range(row_size):
            level_row[c] = first_row[c]
        if level >= len(parent):
            continue
        multiply_one(half_g0_inverse, first, 1 / mendelian_variance[level], x, level, work, second)
        for side in range(2):
            if parent[level, side] >= 0:
                parent_row = at(x, parent[level, side] * row_size)
                for c in range(row_size):
                    parent_row[c] += second_row[c]
    for animal in range(len(parent)):
        for c in range(row_size):
            first_row[c] = 0
        for side in range(2):
            if parent[animal, side] >= 0:
                parent_row = at(x, parent[animal, side] * row_size)
                for c in range(row_size):
                    first_row[c] += parent_row[c]
        multiply_one(half_g0_inverse, first, 1 / mendelian_variance[animal], work, first, work, second)
        multiply_one(pivot_inverses, animal * block_size, 1.0, work, second, work, first)
        animal_row = at(x, animal * row_size)
        for c in range(row_size):
            animal_row[c] += first_row[c]
