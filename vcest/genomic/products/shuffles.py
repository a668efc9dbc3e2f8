"""The product with one column in 8-bit arithmetic, for processors with AVX2.

The values are rounded to 23 bits. Half a byte of calls then stands for one of nine integers, each of four 6-bit digits.
One instruction looks up a digit for 32 outputs, and four such digits can be added without overflowing a byte. The sums
are exact, so the only error is the rounding: that of single precision, relative to the largest value.
"""

import numpy as np

from vcest.genomic.products.recoding import GROUP, HALF_BYTE_CALLS
from vcest.kernels.jit import kernel
from vcest.kernels.look_ups import DIGITS, ENTRIES, SHUFFLED, WORDS, shuffled_digits, upper_bytes
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add, has_instructions, load, store
from vcest.runtime.arrays import Array, Bytes, Floats, aligned_zeros

_DIGIT_BITS = 6
_BIAS = 1 << (DIGITS * _DIGIT_BITS - 1)  # makes the sum of two values positive
_LARGEST_VALUE = _BIAS // 2 - 1
_ROWS_AT_ONCE = 512  # whose digits add up to less than 2^16
_ROW_TABLES = 2 * DIGITS * ENTRIES  # bytes of tables for one row of a tile

_FIRST_CALL, _SECOND_CALL = HALF_BYTE_CALLS


def can_shuffle() -> bool:
    return has_instructions("avx2")


def multiply_by_shuffles(codes: Bytes, values: Floats) -> Floats:
    """(X - 1) v for one tile, as outputs by 1. The column v has four rows for each of the tile's."""
    width = codes.shape[1]
    sums = np.zeros((width, 1))
    tables = aligned_zeros((GROUP * _ROW_TABLES,), np.uint8)
    words = aligned_zeros((width // SHUFFLED, 2 * WORDS), np.uint16)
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
        table = at(tables, pair * DIGITS * ENTRIES)
        for entry in range(9):
            total = _BIAS + _FIRST_CALL[entry] * one + _SECOND_CALL[entry] * other
            for digit in range(DIGITS):
                table[digit * ENTRIES + entry] = (total >> _DIGIT_BITS * digit) & ((1 << _DIGIT_BITS) - 1)


@kernel
def _add_digits(codes: Bytes, first_row: int, tables: Bytes, words: Array) -> None:
    """Two outputs' digits are added as one word, and the second also by itself, so that they can be parted later."""
    width = codes.shape[1]
    for block in range(len(words)):
        both = load(at(words, 2 * block * WORDS), WORDS)
        seconds = load(at(words, (2 * block + 1) * WORDS), WORDS)
        for row in range(0, GROUP, 2):
            place = (first_row + row) * width + block * SHUFFLED
            digits = shuffled_digits(at(tables, row * _ROW_TABLES), at(codes, place), at(codes, place + width))
            both = add(both, digits)
            seconds = add(seconds, upper_bytes(digits))
        store(at(words, 2 * block * WORDS), both)
        store(at(words, (2 * block + 1) * WORDS), seconds)


@kernel
def _add_up(words: Array, bias: int, step: float, sums: Floats) -> None:
    """Put the digits' sums together, add the result to ``sums``, and clear them."""
    for block in range(len(words)):
        both = at(words, 2 * block * WORDS)
        seconds = at(words, (2 * block + 1) * WORDS)
        for pair in range(SHUFFLED // 2):
            first_total = np.int64(-bias)
            second_total = np.int64(-bias)
            for digit in range(DIGITS):
                word = digit * SHUFFLED // 2 + pair
                second = np.int64(seconds[word])
                first = (np.int64(both[word]) - (second << 8)) & 0xFFFF
                first_total += first << _DIGIT_BITS * digit
                second_total += second << _DIGIT_BITS * digit
            sums[block * SHUFFLED + 2 * pair, 0] += step * first_total
            sums[block * SHUFFLED + 2 * pair + 1, 0] += step * second_total
        for word in range(2 * WORDS):
            both[word] = 0
