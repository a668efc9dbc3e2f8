"""The product with one column in 8-bit arithmetic, for processors with AVX2.

The values are rounded to 23 bits. Half a byte of calls then stands for one of nine integers, each of four 6-bit digits.
One instruction looks up a digit for 32 outputs, and four such digits can be added without overflowing a byte. The sums
are exact, so the only error is the rounding: that of single precision, relative to the largest value.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from vcest.genomic.products.recoding import GROUP, HALF_BYTE_CALLS
from vcest.runtime.arrays import Array, Bytes, Floats, aligned_zeros
from vcest.runtime.jit import at, kernel
from vcest.runtime.vectors import Vector, add, has_instructions, joined, load, store

_BLOCK = 32  # outputs in a register
_DIGITS = 4
_DIGIT_BITS = 6
_BIAS = 1 << (_DIGITS * _DIGIT_BITS - 1)  # makes the sum of two values positive
_LARGEST_VALUE = _BIAS // 2 - 1
_ROWS_AT_ONCE = 512  # whose digits add up to less than 2^16
_ENTRIES = 16  # of a table, of which nine are used
_ROW_TABLES = 2 * _DIGITS * _ENTRIES  # bytes of tables for one row of a tile
_WORDS = _DIGITS * _BLOCK // 2  # the digits of a block of outputs, two to a 16-bit word

_FIRST_CALL, _SECOND_CALL = HALF_BYTE_CALLS


def can_shuffle() -> bool:
    return has_instructions("avx2")


def multiply_by_shuffles(codes: Bytes, values: Floats) -> Floats:
    """(X - 1) v for one tile, as outputs by 1. The column v has four rows for each of the tile's."""
    width = codes.shape[1]
    sums = np.zeros((width, 1))
    tables = aligned_zeros((GROUP * _ROW_TABLES,), np.uint8)
    words = aligned_zeros((width // _BLOCK, 2 * _WORDS), np.uint16)
    _multiply(codes, values, tables, words, sums)
    return sums


@kernel
def _multiply(codes: Bytes, values: Floats, tables: Bytes, words: Array, sums: Floats) -> None:
    """Each run of rows has its own step of rounding."""
    for start in range(0, len(codes), _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, len(codes))
        largest = 0.0
        for i in range(4 * start, 4 * stop):
            largest = max(largest, abs(values[i, 0]))
        if largest == 0:
            continue
        step = largest / _LARGEST_VALUE
        for first_row in range(start, stop, GROUP):
            _tabulate(values, 4 * first_row, 1 / step, tables)
            _add_digits(codes, first_row, tables, words)
        _add_up(words, 2 * (stop - start) * _BIAS, step, sums)


@kernel
def _tabulate(values: Floats, first_input: int, scale: float, tables: Bytes) -> None:
    """A table for each digit of each pair of inputs in a group of rows."""
    for pair in range(2 * GROUP):
        one = np.int32(np.rint(scale * values[first_input + 2 * pair, 0]))
        other = np.int32(np.rint(scale * values[first_input + 2 * pair + 1, 0]))
        table = at(tables, pair * _DIGITS * _ENTRIES)
        for entry in range(9):
            total = _BIAS + _FIRST_CALL[entry] * one + _SECOND_CALL[entry] * other
            for digit in range(_DIGITS):
                table[digit * _ENTRIES + entry] = (total >> _DIGIT_BITS * digit) & ((1 << _DIGIT_BITS) - 1)


@kernel
def _add_digits(codes: Bytes, first_row: int, tables: Bytes, words: Array) -> None:
    """Two outputs' digits are added as one word, and the second also by itself, so that they can be parted later."""
    width = codes.shape[1]
    for block in range(len(words)):
        both = load(at(words, 2 * block * _WORDS), _WORDS)
        seconds = load(at(words, (2 * block + 1) * _WORDS), _WORDS)
        for row in range(0, GROUP, 2):
            place = (first_row + row) * width + block * _BLOCK
            digits = _look_up(at(tables, row * _ROW_TABLES), at(codes, place), at(codes, place + width))
            both = add(both, digits)
            seconds = add(seconds, _upper_bytes(digits))
        store(at(words, 2 * block * _WORDS), both)
        store(at(words, (2 * block + 1) * _WORDS), seconds)


@kernel
def _add_up(words: Array, bias: int, step: float, sums: Floats) -> None:
    """Put the digits' sums together, add the result to ``sums``, and clear them."""
    for block in range(len(words)):
        both = at(words, 2 * block * _WORDS)
        seconds = at(words, (2 * block + 1) * _WORDS)
        for pair in range(_BLOCK // 2):
            first_total = np.int64(-bias)
            second_total = np.int64(-bias)
            for digit in range(_DIGITS):
                word = digit * _BLOCK // 2 + pair
                second = np.int64(seconds[word])
                first = (np.int64(both[word]) - (second << 8)) & 0xFFFF
                first_total += first << _DIGIT_BITS * digit
                second_total += second << _DIGIT_BITS * digit
            sums[block * _BLOCK + 2 * pair, 0] += step * first_total
            sums[block * _BLOCK + 2 * pair + 1, 0] += step * second_total
        for word in range(2 * _WORDS):
            both[word] = 0


@intrinsic
def _look_up(context: Any, tables: Any, one_row: Any, next_row: Any) -> Any:
    """For a block of outputs, each digit summed over the four half-bytes of two rows: digits by outputs, as words."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block_type = ir.VectorType(ir.IntType(8), _BLOCK)
        table_type = ir.VectorType(ir.IntType(8), _ENTRIES)
        prototype = ir.FunctionType(block_type, [block_type, block_type])
        shuffle = cgutils.get_or_insert_function(builder.module, prototype, "llvm.x86.avx2.pshuf.b")
        halves = []
        for row in arguments[1:]:
            codes = builder.load(builder.bitcast(row, block_type.as_pointer()), align=1)
            halves.append(builder.lshr(codes, block_type([4] * _BLOCK)))
            halves.append(builder.and_(codes, block_type([15] * _BLOCK)))
        first_table = builder.bitcast(arguments[0], table_type.as_pointer())
        parts = []
        for digit in range(_DIGITS):
            total = block_type([0] * _BLOCK)
            for pair, half in enumerate(halves):
                table = builder.load(builder.gep(first_table, [ir.IntType(64)(pair * _DIGITS + digit)]), align=1)
                in_both_halves = joined(builder, [table, table])
                total = builder.add(total, builder.call(shuffle, [in_both_halves, half]))
            parts.append(total)
        return builder.bitcast(joined(builder, parts), ir.VectorType(ir.IntType(16), _WORDS))

    return Vector(types.uint16, _WORDS)(tables, one_row, next_row), generate


@intrinsic
def _upper_bytes(context: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.lshr(arguments[0], arguments[0].type([8] * _WORDS))

    return words(words), generate
