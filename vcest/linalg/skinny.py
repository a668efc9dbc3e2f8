"""A large matrix M times a few columns, in one pass over M.

BLAS first copies M into a layout of its own, which takes longer than so few multiplications. Here the columns lie side
by side in one vector, and four rows of M are read at a time. The tasks do not depend on the threads, so neither does
the result.
"""

import numpy as np

from vcest.runtime.arrays import Floats, aligned_zeros, padded_with_zeros, rounded_up, spans
from vcest.runtime.jit import at, kernel
from vcest.runtime.threads import parallel
from vcest.runtime.vectors import add_scaled, load, store

_LANES = 8
_LEAST_ENTRIES = 1 << 18  # of M
_LEAST_WIDTH = 16
_ENTRIES_A_TASK = 1 << 20
_LEAST_ROWS_A_SUM = 512  # so that adding up the tasks' sums is little work


def suits(matrix: Floats, v: Floats) -> bool:
    """Whether M is large and lies in memory row by row, and V has a few columns of the same precision."""
    is_large = matrix.size >= _LEAST_ENTRIES and matrix.shape[1] >= _LEAST_WIDTH
    return is_large and matrix.flags.c_contiguous and 1 < v.shape[1] <= _LANES and v.dtype == matrix.dtype


def times(matrix: Floats, v: Floats) -> Floats:
    """M V."""
    padded = padded_with_zeros(v, (len(v), _LANES), v.dtype)
    product = aligned_zeros((len(matrix), _LANES), matrix.dtype)
    parallel(lambda rows: _add_product(matrix[rows], padded, product[rows]), _tasks(matrix, least_rows=4))
    return np.ascontiguousarray(product[:, : v.shape[1]])


def transposed_times(matrix: Floats, v: Floats) -> Floats:
    """M'V."""
    padded = padded_with_zeros(v, (len(v), _LANES), v.dtype)

    def multiply(rows: slice) -> Floats:
        product = aligned_zeros((matrix.shape[1], _LANES), matrix.dtype)
        _add_transposed_product(matrix[rows], padded[rows], product)
        return product

    first, *others = parallel(multiply, _tasks(matrix, _LEAST_ROWS_A_SUM))
    return np.ascontiguousarray(sum(others, first)[:, : v.shape[1]])


def _tasks(matrix: Floats, least_rows: int) -> list[slice]:
    rows = max(_ENTRIES_A_TASK // matrix.shape[1], least_rows)
    return list(spans(len(matrix), rounded_up(rows, 4)))


@kernel
def _add_product(matrix: Floats, v: Floats, product: Floats) -> None:
    height, width = matrix.shape
    in_fours = height - height % 4
    for i in range(0, in_fours, 4):
        rows = at(matrix, i * width)
        sum0 = load(at(product, i * _LANES), _LANES)
        sum1 = load(at(product, (i + 1) * _LANES), _LANES)
        sum2 = load(at(product, (i + 2) * _LANES), _LANES)
        sum3 = load(at(product, (i + 3) * _LANES), _LANES)
        for j in range(width):
            values = load(at(v, j * _LANES), _LANES)
            sum0 = add_scaled(sum0, rows[j], values)
            sum1 = add_scaled(sum1, rows[width + j], values)
            sum2 = add_scaled(sum2, rows[2 * width + j], values)
            sum3 = add_scaled(sum3, rows[3 * width + j], values)
        store(at(product, i * _LANES), sum0)
        store(at(product, (i + 1) * _LANES), sum1)
        store(at(product, (i + 2) * _LANES), sum2)
        store(at(product, (i + 3) * _LANES), sum3)
    for i in range(in_fours, height):
        total = load(at(product, i * _LANES), _LANES)
        for j in range(width):
            total = add_scaled(total, matrix[i, j], load(at(v, j * _LANES), _LANES))
        store(at(product, i * _LANES), total)


@kernel
def _add_transposed_product(matrix: Floats, v: Floats, product: Floats) -> None:
    height, width = matrix.shape
    in_fours = height - height % 4
    for i in range(0, in_fours, 4):
        rows = at(matrix, i * width)
        values0 = load(at(v, i * _LANES), _LANES)
        values1 = load(at(v, (i + 1) * _LANES), _LANES)
        values2 = load(at(v, (i + 2) * _LANES), _LANES)
        values3 = load(at(v, (i + 3) * _LANES), _LANES)
        for j in range(width):
            total = load(at(product, j * _LANES), _LANES)
            total = add_scaled(total, rows[j], values0)
            total = add_scaled(total, rows[width + j], values1)
            total = add_scaled(total, rows[2 * width + j], values2)
            total = add_scaled(total, rows[3 * width + j], values3)
            store(at(product, j * _LANES), total)
    for i in range(in_fours, height):
        values = load(at(v, i * _LANES), _LANES)
        for j in range(width):
            target = at(product, j * _LANES)
            store(target, add_scaled(load(target, _LANES), matrix[i, j], values))
