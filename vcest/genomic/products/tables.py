"""Products by tables, on any processor: the method of the Four Russians.

For four inputs, the 81 possible sums of (x - 1) times their values are tabulated, with the columns side by side in one
vector. A byte of calls is then one addition of vectors. A few tables fit the first cache, and serve a whole tile.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from vcest.genomic.products.recoding import GROUP
from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add, load, store, subtract
from vcest.runtime.arrays import Array, Bytes, aligned_zeros

WIDEST_VECTOR = 64
"""In bytes: a cache line."""

_ENTRIES = 137  # of a table, since the greatest byte is 16 * 8 + 8; an odd number also spreads them over the cache
_NARROWEST_VECTOR = {np.dtype(np.float32): 4, np.dtype(np.float64): 1}  # in lanes; fewer would be no faster


def lanes_for(columns: int, dtype: np.dtype) -> int:
    """The length of the vectors for so many columns. If that is less, the columns take turns."""
    power_of_two = 1 << (columns - 1).bit_length()
    return min(max(power_of_two, _NARROWEST_VECTOR[dtype]), WIDEST_VECTOR // dtype.itemsize)


def table_space(lanes: int, dtype: np.dtype) -> Array:
    return aligned_zeros((GROUP, _ENTRIES, lanes), dtype)


def multiply_by_tables(codes: Bytes, values: Array) -> Array:
    """(X - 1) V for one tile, as outputs by lanes. V has four rows for each of the tile's."""
    lanes = values.shape[1]
    sums = aligned_zeros((codes.shape[1], lanes), values.dtype)
    adding_kernel(lanes)(codes, 0, values, table_space(lanes, values.dtype), sums)
    return sums


@cache
def adding_kernel(lanes: int) -> Callable[[Bytes, int, Array, Array, Array], None]:
    """The kernel for vectors of this length."""

    @kernel
    def tabulate(values: Array, first_input: int, tables: Array, number: int) -> None:
        """Each entry is its neighbour plus one input's value."""
        v0 = load(at(values, first_input * lanes), lanes)
        v1 = load(at(values, (first_input + 1) * lanes), lanes)
        v2 = load(at(values, (first_input + 2) * lanes), lanes)
        v3 = load(at(values, (first_input + 3) * lanes), lanes)
        zero = subtract(v0, v0)
        of_one = subtract(zero, v0)
        for x0 in range(3):
            of_two = subtract(of_one, v1)
            for x1 in range(3):
                of_three = subtract(of_two, v2)
                for x2 in range(3):
                    entry = (number * _ENTRIES + 48 * x0 + 16 * x1 + 3 * x2) * lanes
                    store(at(tables, entry), subtract(of_three, v3))
                    store(at(tables, entry + lanes), of_three)
                    store(at(tables, entry + 2 * lanes), add(of_three, v3))
                    of_three = add(of_three, v2)
                of_two = add(of_two, v1)
            of_one = add(of_one, v0)

    @kernel
    def add_products(codes: Bytes, first_output: int, values: Array, tables: Array, sums: Array) -> None:
        """Add to ``sums``, which has a row for each output from the first on, four outputs at a time."""
        width = codes.shape[1]
        for first_row in range(0, len(codes), GROUP):
            for number in range(GROUP):
                tabulate(values, 4 * (first_row + number), tables, number)
            for output in range(0, len(sums), 4):
                first = load(at(sums, output * lanes), lanes)
                second = load(at(sums, (output + 1) * lanes), lanes)
                third = load(at(sums, (output + 2) * lanes), lanes)
                fourth = load(at(sums, (output + 3) * lanes), lanes)
                for number in range(GROUP):
                    code = at(codes, (first_row + number) * width + first_output + output)
                    table = number * _ENTRIES
                    first = add(first, load(at(tables, (table + code[0]) * lanes), lanes))
                    second = add(second, load(at(tables, (table + code[1]) * lanes), lanes))
                    third = add(third, load(at(tables, (table + code[2]) * lanes), lanes))
                    fourth = add(fourth, load(at(tables, (table + code[3]) * lanes), lanes))
                store(at(sums, output * lanes), first)
                store(at(sums, (output + 1) * lanes), second)
                store(at(sums, (output + 2) * lanes), third)
                store(at(sums, (output + 3) * lanes), fourth)

    return add_products
