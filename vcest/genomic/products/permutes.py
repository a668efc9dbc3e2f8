"""Products by tables that lie in registers, for processors with AVX-512.

Half a byte of calls stands for one of the nine sums of (x - 1) times the values of two inputs. Those fit a register,
and one instruction looks them up for a whole vector of outputs. Nothing is padded, so few columns cost little.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from vcest.genomic.products.recoding import HALF_BYTE_CALLS
from vcest.kernels.jit import kernel, prefetch
from vcest.kernels.look_ups import ENTRIES, REGISTER, permuted_sums
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add_scaled, has_instructions, load, scaled, store
from vcest.runtime.arrays import Array, Bytes, aligned_zeros

_MOST_COLUMNS = {np.dtype(np.float32): 6, np.dtype(np.float64): 3}  # for more, tables in the cache are faster
_COLUMNS_AT_ONCE = 4  # whose sums fill half the registers
_ROWS_AT_ONCE = 16
_AHEAD = 256  # bytes of a row that are fetched before their turn


def can_permute(columns: int, dtype: np.dtype) -> bool:
    return has_instructions("avx512f") and columns <= _MOST_COLUMNS[dtype]


def multiply_by_permutes(codes: Bytes, values: Array) -> Array:
    """(X - 1) V for one tile, as outputs by columns. V has four rows for each of the tile's."""
    columns = values.shape[1]
    if columns > _COLUMNS_AT_ONCE:
        return np.hstack([multiply_by_permutes(codes, half.copy()) for half in np.array_split(values, 2, axis=1)])
    lanes = REGISTER // values.itemsize
    tables = aligned_zeros((_ROWS_AT_ONCE, columns, 2, ENTRIES), values.dtype)
    sums = aligned_zeros((codes.shape[1] // (4 * lanes), columns, 4, lanes), values.dtype)
    _adding_kernel(columns, 4 * lanes)(codes, values, HALF_BYTE_CALLS.astype(values.dtype), tables, sums)
    return sums.transpose(0, 3, 2, 1).reshape(-1, columns)


@kernel
def _tabulate(values: Array, first_row: int, rows: int, calls: Array, tables: Array) -> None:
    """For each of these rows of bytes and each column, the tables of the upper half-byte and of the lower."""
    first_call = load(at(calls, 0), ENTRIES)
    second_call = load(at(calls, ENTRIES), ENTRIES)
    columns = values.shape[1]
    for row in range(rows):
        for column in range(columns):
            for half in range(2):
                pair = at(values, (4 * (first_row + row) + 2 * half) * columns + column)
                table = add_scaled(scaled(pair[0], first_call), pair[columns], second_call)
                store(at(tables, ((row * columns + column) * 2 + half) * ENTRIES), table)


@cache
def _adding_kernel(columns: int, block: int) -> Callable[[Bytes, Array, Array, Array, Array], None]:
    """The kernel for so many columns, whose sums for a ``block`` of outputs take four registers each."""
    pair = 2 * ENTRIES  # of tables

    @kernel
    def add_products(codes: Bytes, values: Array, calls: Array, tables: Array, sums: Array) -> None:
        width = codes.shape[1]
        one = calls[1, 2]  # unknown to the compiler, so these additions go to the multipliers, which are idle
        for first_row in range(0, len(codes), _ROWS_AT_ONCE):
            rows = min(_ROWS_AT_ONCE, len(codes) - first_row)
            _tabulate(values, first_row, rows, calls, tables)
            for output in range(0, width, block):
                place = output * columns
                first = second = third = fourth = load(at(sums, place), block)
                if columns > 1:
                    second = load(at(sums, place + block), block)
                if columns > 2:
                    third = load(at(sums, place + 2 * block), block)
                if columns > 3:
                    fourth = load(at(sums, place + 3 * block), block)
                for row in range(rows):
                    start = (first_row + row) * width + output
                    prefetch(at(codes, start + _AHEAD))
                    code = at(codes, start)
                    table = row * columns * pair
                    first = add_scaled(first, one, permuted_sums(at(tables, table), code))
                    if columns > 1:
                        second = add_scaled(second, one, permuted_sums(at(tables, table + pair), code))
                    if columns > 2:
                        third = add_scaled(third, one, permuted_sums(at(tables, table + 2 * pair), code))
                    if columns > 3:
                        fourth = add_scaled(fourth, one, permuted_sums(at(tables, table + 3 * pair), code))
                store(at(sums, place), first)
                if columns > 1:
                    store(at(sums, place + block), second)
                if columns > 2:
                    store(at(sums, place + 2 * block), third)
                if columns > 3:
                    store(at(sums, place + 3 * block), fourth)

    return add_products
