"""Stacks of small matrices, one for each animal or level, with the shape (levels, rows, columns)."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Floats, spans
from vcest.runtime.threads import parallel

Outcome = TypeVar("Outcome")

_ENTRIES_A_PIECE = 1 << 15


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
        left = _times(left, right)
    return left


def _times(left: Floats, right: Floats) -> Floats:
    result = np.empty((len(left), left.shape[1], right.shape[2]))
    in_pieces(
        lambda cut: _product(np.ascontiguousarray(left[cut]), np.ascontiguousarray(right[cut]), result[cut]), result
    )
    return result


def in_pieces(work: Callable[[slice], Outcome], stack: Floats) -> list[Outcome]:
    """``work`` on the threads, for runs of a stack's levels whose matrices stay in the cache."""
    return parallel(work, cached_runs(len(stack), stack[:1].size))


def cached_runs(levels: int, entries: int) -> list[slice]:
    """Of levels that have so many entries each."""
    return list(spans(levels, _ENTRIES_A_PIECE // max(entries, 1)))


def transformed(matrix: Floats, stack: Floats) -> Floats:
    """M S M' for each matrix S of the stack."""
    result = np.empty((len(stack), len(matrix), len(matrix)))
    in_pieces(lambda cut: np.matmul(matrix, stack[cut] @ matrix.T, out=result[cut]), result)
    return result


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

    def raise_values(cut: slice) -> None:
        values, vectors = np.linalg.eigh(stack[cut])
        raised[cut] = product(vectors * np.maximum(values, least)[:, None], transposed(vectors))

    in_pieces(raise_values, stack)
    return raised


def invert_in_place(stack: Floats) -> Floats:
    """Overwrite positive definite matrices with their inverses, and return them."""
    in_pieces(lambda cut: _invert_all(stack[cut]), stack)
    return stack


@kernel
def _invert_all(stack: Floats) -> None:
    for level in range(len(stack)):
        invert_matrix(stack, level * stack.shape[1] ** 2, stack.shape[1])


@kernel
def invert_matrix(values: Floats, start: int, order: int) -> None:
    """Invert the positive definite matrix at this place by Gauss-Jordan elimination, without pivoting."""
    matrix = at(values, start)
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
