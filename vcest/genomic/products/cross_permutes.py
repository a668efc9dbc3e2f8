"""X Y' exactly, as in ``cross``, by tables that lie in registers: for processors with AVX-512's byte permutes.

An animal's calls at four markers are one of 81 *patterns*. The products of one pattern with all 81 fit two registers,
and one instruction looks them up for 64 other animals. The animals go in *panels*, and each pair of panels is a task.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from vcest.genomic.markers import Markers
from vcest.genomic.products.cross import add_sums
from vcest.genomic.products.recoding import combine_markers
from vcest.runtime.arrays import Array, Bytes, Floats, Indices, aligned_zeros, rounded_up, spans
from vcest.runtime.jit import at, kernel
from vcest.runtime.threads import parallel
from vcest.runtime.vectors import Vector, add, has_instructions, joined, load, store

_REGISTER = 64  # bytes
_PANEL = 4 * _REGISTER  # animals
_TABLE = 2 * _REGISTER
_ROWS_IN_A_BYTE = 31  # each adds at most 4, so the sum stays below 128
_MARKERS_AT_ONCE = 4 * 264 * _ROWS_IN_A_BYTE  # whose sum stays within 16 bits

_PLACE_VALUES = np.array([27, 9, 3, 1])
_CALLS = np.arange(81)[:, None] // _PLACE_VALUES % 3 - 1  # of each pattern
_PRODUCTS = aligned_zeros((81, _TABLE), np.int8)
_PRODUCTS[:, :81] = _CALLS @ _CALLS.T


def can_permute_bytes() -> bool:
    return has_instructions("avx512vbmi")


def cross_products_by_permutes(rows: Markers, columns: Markers | None = None) -> Floats:
    """X Y' for two sets with the same markers. Without ``columns`` it is the lower triangle of X X', and zeros."""
    product = np.zeros((rows.animals, (columns or rows).animals))
    for markers in spans(len(rows.used), _MARKERS_AT_ONCE):
        of_rows = _panels(rows, markers)
        _add_panels(of_rows, of_rows if columns is None else _panels(columns, markers), columns is None, product)
    return product


def _panels(side: Markers, markers: slice) -> list[Bytes]:
    """The patterns of each panel, with a row for every four markers. Past the last marker all calls less one are 0."""
    used = side.used[markers].astype(np.int64)

    def recode(animals: slice) -> Bytes:
        patterns = aligned_zeros((rounded_up(len(used), 4) // 4, _PANEL), np.uint8)
        first_byte = animals.start // 4
        byte_count = rounded_up(animals.stop, 4) // 4 - first_byte
        combine_markers(side.calls.packed, used, first_byte, byte_count, _PLACE_VALUES, patterns.view(np.uint32))
        patterns[-1] += np.uint8(_PLACE_VALUES[len(used) % 4 or 4 :].sum())
        return patterns

    return parallel(recode, spans(side.animals, _PANEL))


def _add_panels(of_rows: list[Bytes], of_columns: list[Bytes], is_triangle: bool, product: Floats) -> None:
    def add_pair(pair: tuple[int, int]) -> None:
        i, j = pair
        animals = min(len(product) - i * _PANEL, _PANEL)
        sums = aligned_zeros((rounded_up(animals, 4), _PANEL), np.int16)
        _multiply(of_rows[i], of_columns[j], _PRODUCTS, np.zeros(_PANEL, np.int8), sums)
        add_sums(sums[:animals], i * _PANEL, j * _PANEL, is_triangle, product)

    pairs = [(i, j) for i in range(len(of_rows)) for j in range(i + 1 if is_triangle else len(of_columns))]
    parallel(add_pair, pairs)


@kernel
def _multiply(of_rows: Bytes, of_columns: Bytes, products: Array, zeros: Array, sums: Indices) -> None:
    """Add the products of two panels to ``sums``, for four of the first one's animals at a time."""
    for start in range(0, len(of_rows), _ROWS_IN_A_BYTE):
        for animal in range(0, len(sums), 4):
            first = second = third = fourth = load(at(zeros, 0), _PANEL)
            for row in range(start, min(start + _ROWS_IN_A_BYTE, len(of_rows))):
                pattern = at(of_rows, row * _PANEL + animal)
                others = at(of_columns, row * _PANEL)
                first = add(first, _look_up(at(products, pattern[0] * _TABLE), others))
                second = add(second, _look_up(at(products, pattern[1] * _TABLE), others))
                third = add(third, _look_up(at(products, pattern[2] * _TABLE), others))
                fourth = add(fourth, _look_up(at(products, pattern[3] * _TABLE), others))
            total = at(sums, animal * _PANEL)
            store(total, add(load(total, _PANEL), _widened(first)))
            total = at(sums, (animal + 1) * _PANEL)
            store(total, add(load(total, _PANEL), _widened(second)))
            total = at(sums, (animal + 2) * _PANEL)
            store(total, add(load(total, _PANEL), _widened(third)))
            total = at(sums, (animal + 3) * _PANEL)
            store(total, add(load(total, _PANEL), _widened(fourth)))


@intrinsic
def _look_up(context: Any, table: Any, patterns: Any) -> Any:
    """The table's entries for one row of a panel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        register = ir.VectorType(ir.IntType(8), _REGISTER)
        prototype = ir.FunctionType(register, [register] * 3)
        permute = cgutils.get_or_insert_function(builder.module, prototype, "llvm.x86.avx512.vpermi2var.qi.512")

        def registers(pointer: Any, size: int) -> list[Any]:
            first = builder.bitcast(pointer, register.as_pointer())
            return [builder.load(builder.gep(first, [ir.IntType(64)(k)]), align=1) for k in range(size // _REGISTER)]

        low, high = registers(arguments[0], _TABLE)
        return joined(builder, [builder.call(permute, [low, index, high]) for index in registers(arguments[1], _PANEL)])

    return Vector(types.int8, _PANEL)(table, patterns), generate


@intrinsic
def _widened(context: Any, vector: Any) -> Any:
    """From 8 bits to 16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(arguments[0], ir.VectorType(ir.IntType(16), _PANEL))

    return Vector(types.int16, _PANEL)(vector), generate
