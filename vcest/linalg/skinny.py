"""A large matrix M times a few columns, in one pass over M.

BLAS first copies M into a layout of its own, which takes longer than so few multiplications. Here the columns lie side
by side in one vector, and four rows of M are read at a time. The tasks do not depend on the threads, so neither does
the result.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add_scaled, load, store
from vcest.runtime.arrays import Floats, aligned_zeros, padded_with_zeros, rounded_up, spans
from vcest.runtime.threads import parallel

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

    def multiply(rows: slice) -> None:
        product_kernel(_LANES)(*_as_arguments(matrix[rows]), padded, product[rows])

    parallel(multiply, _tasks(matrix, least_rows=4))
    return np.ascontiguousarray(product[:, : v.shape[1]])


def transposed_times(matrix: Floats, v: Floats) -> Floats:
    """M'V."""
    padded = padded_with_zeros(v, (len(v), _LANES), v.dtype)

    def multiply(rows: slice) -> Floats:
        product = aligned_zeros((matrix.shape[1], _LANES), matrix.dtype)
        transposed_product_kernel(_LANES)(*_as_arguments(matrix[rows]), padded[rows], product)
        return product

    first, *others = parallel(multiply, _tasks(matrix, _LEAST_ROWS_A_SUM))
    return np.ascontiguousarray(sum(others, first)[:, : v.shape[1]])


def _as_arguments(matrix: Floats) -> tuple[Floats, int, int, int, int]:
    height, width = matrix.shape
    return matrix, 0, width, height, width


def _tasks(matrix: Floats, least_rows: int) -> list[slice]:
    rows = max(_ENTRIES_A_TASK // matrix.shape[1], least_rows)
    return list(spans(len(matrix), rounded_up(rows, 4)))


Kernel = Callable[[Floats, int, int, int, int, Floats, Floats], None]
"""It takes M as ``values, start, stride, height, width``: its row i begins at ``values.flat[start + i * stride]``.

Then come V and the product, which it adds to. Both have a vector in each row.
"""


@cache
def product_kernel(lanes: int) -> Kernel:
    """For M V."""

    @kernel
    def add_product(
        values: Floats, start: int, stride: int, height: int, width: int, v: Floats, product: Floats
    ) -> None:
        in_fours = height - height % 4
        for i in range(0, in_fours, 4):
            rows = at(values, start + i * stride)
            sum0 = load(at(product, i * lanes), lanes)
            sum1 = load(at(product, (i + 1) * lanes), lanes)
            sum2 = load(at(product, (i + 2) * lanes), lanes)
            sum3 = load(at(product, (i + 3) * lanes), lanes)
            for j in range(width):
                vector = load(at(v, j * lanes), lanes)
                sum0 = add_scaled(sum0, rows[j], vector)
                sum1 = add_scaled(sum1, rows[stride + j], vector)
                sum2 = add_scaled(sum2, rows[2 * stride + j], vector)
                sum3 = add_scaled(sum3, rows[3 * stride + j], vector)
            store(at(product, i * lanes), sum0)
            store(at(product, (i + 1) * lanes), sum1)
            store(at(product, (i + 2) * lanes), sum2)
            store(at(product, (i + 3) * lanes), sum3)
        for i in range(in_fours, height):
            row = at(values, start + i * stride)
            total = load(at(product, i * lanes), lanes)
            for j in range(width):
                total = add_scaled(total, row[j], load(at(v, j * lanes), lanes))
            store(at(product, i * lanes), total)

    return add_product


@cache
def transposed_product_kernel(lanes: int) -> Kernel:
    """For M'V."""

    @kernel
    def add_transposed_product(
        values: Floats, start: int, stride: int, height: int, width: int, v: Floats, product: Floats
    ) -> None:
        in_fours = height - height % 4
        for i in range(0, in_fours, 4):
            rows = at(values, start + i * stride)
            vector0 = load(at(v, i * lanes), lanes)
            vector1 = load(at(v, (i + 1) * lanes), lanes)
            vector2 = load(at(v, (i + 2) * lanes), lanes)
            vector3 = load(at(v, (i + 3) * lanes), lanes)
            for j in range(width):
                total = load(at(product, j * lanes), lanes)
                total = add_scaled(total, rows[j], vector0)
                total = add_scaled(total, rows[stride + j], vector1)
                total = add_scaled(total, rows[2 * stride + j], vector2)
                total = add_scaled(total, rows[3 * stride + j], vector3)
                store(at(product, j * lanes), total)
        for i in range(in_fours, height):
            row = at(values, start + i * stride)
            vector = load(at(v, i * lanes), lanes)
            for j in range(width):
                target = at(product, j * lanes)
                store(target, add_scaled(load(target, lanes), row[j], vector))

    return add_transposed_product
