"""Stacks of small matrices, one for each animal or level, with the shape (levels, rows, columns)."""

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Floats, spans


def transposed(stack: Floats) -> Floats:
    """A view with each matrix transposed."""
    return stack.transpose(0, 2, 1)


def per_level(matrix: Floats, stack: Floats) -> Floats:
    """``matrix @ stack[level]`` at every level."""
    if stack.shape[2] != 1:
        return matrix @ stack
    # With one column this is a single product of two matrices, which is much faster.
    if matrix.shape == (1, 1):
        return stack * matrix[0, 0]
    return (stack[:, :, 0] @ matrix.T)[:, :, None]


def product(*stacks: Floats) -> Floats:
    """The product of the stacks' matrices, level by level."""
    left = stacks[0]
    for right in stacks[1:]:
        result = np.empty((len(left), left.shape[1], right.shape[2]))
        _product(np.ascontiguousarray(left), np.ascontiguousarray(right), result)
        left = result
    return left


@kernel
def _product(left: Floats, right: Floats, result: Floats) -> None:
    for level in range(len(left)):
        for i in range(left.shape[1]):
            for j in range(right.shape[2]):
                total = 0.0
                for k in range(left.shape[2]):
                    total += left[level, i, k] * right[level, k, j]
                result[level, i, j] = total


def with_least_eigenvalue(stack: Floats, least: float) -> Floats:
    """Symmetric matrices with their eigenvalues raised to ``least``."""
    if stack.shape[1] == 1:
        return np.maximum(stack, least)
    raised = np.empty(stack.shape)
    for span in spans(len(stack), 1 << 16):
        values, vectors = np.linalg.eigh(stack[span])
        raised[span] = product(vectors * np.maximum(values, least)[:, None], transposed(vectors))
    return raised


def invert_in_place(stack: Floats) -> Floats:
    """Overwrite positive definite matrices with their inverses, and return them."""
    _invert_all(stack)
    return stack


@kernel
def _invert_all(stack: Floats) -> None:
    for level in range(len(stack)):
        invert_one(stack, level)


@kernel
def invert_one(stack: Floats, level: int) -> None:
    """Invert one matrix in place by Gauss-Jordan elimination, which needs no pivoting if it is positive definite."""
    order = stack.shape[1]
    matrix = at(stack, level * order * order)
    for pivot in range(order):
        reciprocal = 1 / matrix[pivot * order + pivot]
        matrix[pivot * order + pivot] = 1
        for column in range(order):
            matrix[pivot * order + column] *= reciprocal
        for row in range(order):
            if row != pivot:
                factor = matrix[row * order + pivot]
                matrix[row * order + pivot] = 0
                for column in range(order):
                    matrix[row * order + column] -= factor * matrix[pivot * order + column]
