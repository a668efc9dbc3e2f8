"""Products by tables that lie in registers, for processors with AVX-512.

Half a byte of calls stands for one of the nine sums of (x - 1) times the values of two inputs. Those fit a register,
and one instruction looks them up for a whole vector of outputs. Nothing is padded, so few columns cost little.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from vcest.genomic.products.recoding import HALF_BYTE_CALLS
from vcest.runtime.arrays import Array, Bytes, aligned_zeros
from vcest.runtime.jit import at, kernel, prefetch
from vcest.runtime.vectors import Vector, add_scaled, has_instructions, joined, load, scaled, store

_MOST_COLUMNS = {np.dtype(np.float32): 6, np.dtype(np.float64): 3}  # for more, tables in the cache are faster
_COLUMNS_AT_ONCE = 4  # whose sums fill half the registers
_REGISTER = 64  # bytes
_ENTRIES = 16  # of a table, of which nine are used
_ROWS_AT_ONCE = 16
_AHEAD = 256  # bytes of a row that are fetched before their turn


def can_permute(columns: int, dtype: np.dtype) -> bool:
    return has_instructions("avx512f") and columns <= _MOST_COLUMNS[dtype]


def multiply_by_permutes(codes: Bytes, values: Array) -> Array:
    """(X - 1) V for one tile, as outputs by columns. V has four rows for each of the tile's."""
    columns = values.shape[1]
    if columns > _COLUMNS_AT_ONCE:
        return np.hstack([multiply_by_permutes(codes, half.copy()) for half in np.array_split(values, 2, axis=1)])
    lanes = _REGISTER // values.itemsize
    tables = aligned_zeros((_ROWS_AT_ONCE, columns, 2, _ENTRIES), values.dtype)
    sums = aligned_zeros((codes.shape[1] // (4 * lanes), columns, 4, lanes), values.dtype)
    _adding_kernel(columns, 4 * lanes)(codes, values, HALF_BYTE_CALLS.astype(values.dtype), tables, sums)
    return sums.transpose(0, 3, 2, 1).reshape(-1, columns)


@kernel
def _tabulate(values: Array, first_row: int, rows: int, calls: Array, tables: Array) -> None:
    """For each of these rows of bytes and each column, the tables of the upper half-byte and of the lower."""
    first_call = load(at(calls, 0), _ENTRIES)
    second_call = load(at(calls, _ENTRIES), _ENTRIES)
    columns = values.shape[1]
    for row in range(rows):
        for column in range(columns):
            for half in range(2):
                pair = at(values, (4 * (first_row + row) + 2 * half) * columns + column)
                table = add_scaled(scaled(pair[0], first_call), pair[columns], second_call)
                store(at(tables, ((row * columns + column) * 2 + half) * _ENTRIES), table)


@cache
def _adding_kernel(columns: int, block: int) -> Callable[[Bytes, Array, Array, Array, Array], None]:
    """The kernel for so many columns, whose sums for a ``block`` of outputs take four registers each."""
    pair = 2 * _ENTRIES  # of tables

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
                    first = add_scaled(first, one, _look_up(at(tables, table), code))
                    if columns > 1:
                        second = add_scaled(second, one, _look_up(at(tables, table + pair), code))
                    if columns > 2:
                        third = add_scaled(third, one, _look_up(at(tables, table + 2 * pair), code))
                    if columns > 3:
                        fourth = add_scaled(fourth, one, _look_up(at(tables, table + 3 * pair), code))
                store(at(sums, place), first)
                if columns > 1:
                    store(at(sums, place + block), second)
                if columns > 2:
                    store(at(sums, place + 2 * block), third)
                if columns > 3:
                    store(at(sums, place + 3 * block), fourth)

    return add_products


@intrinsic
def _look_up(context: Any, tables: Any, codes: Any) -> Any:
    """For a block of outputs, the sum of what the two tables hold for the halves of each one's byte.

    A lane takes four outputs' bytes as one integer. So the first register has the outputs 0, 4, 8, and so on.
    """
    bits = tables.dtype.bitwidth
    lanes = 8 * _REGISTER // bits

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        register = ir.VectorType(context.get_value_type(tables.dtype), lanes)
        integers = ir.VectorType(ir.IntType(bits), lanes)
        words = builder.load(builder.bitcast(arguments[1], ir.VectorType(ir.IntType(32), lanes).as_pointer()), align=1)
        words = builder.zext(words, integers)
        first_table = builder.bitcast(arguments[0], register.as_pointer())
        count = 2 * _ENTRIES // lanes
        loaded = [builder.load(builder.gep(first_table, [ir.IntType(64)(k)]), align=1) for k in range(count)]

        def permute(table: list[Any], shift: int) -> Any:
            """The instructions read only the four lowest bits of an index."""
            index = builder.lshr(words, integers([shift] * lanes))
            name = "permvar.sf.512" if len(table) == 1 else "vpermi2var.pd.512"
            operands = [table[0], index, *table[1:]]
            prototype = ir.FunctionType(register, [operand.type for operand in operands])
            function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.x86.avx512.{name}")
            return builder.call(function, operands)

        upper = loaded[: count // 2]
        lower = loaded[count // 2 :]
        return joined(builder, [builder.fadd(permute(upper, 8 * k + 4), permute(lower, 8 * k)) for k in range(4)])

    return Vector(tables.dtype, 4 * lanes)(tables, codes), generate
