"""Columns formatted as tab-separated lines. Numbers get the digits that read back exactly, and null is NA."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from vcest.io.tables.hashing import buffers
from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Bytes, Floats, Indices, Mask

_TAB, _LF, _MINUS, _POINT, _ZERO, _N, _A = b"\t\n-.0NA"
_DECIMALS = 6
_SHORT_BELOW = 1e9
"""A short number is below this and has at most _DECIMALS decimals: 15 digits, which a double holds exactly.

The kernel writes those itself. Arrow finds the shortest exact text of the others, which is several times slower.
"""
_NUMBER_BYTES = 26  # the longest text of a double


class _Column(NamedTuple):
    """A column for the kernel. Each row is a text, or else a short number, or else NA."""

    numbers: Floats  # for each row; empty for a column of text
    text_of_row: Indices  # the place among the texts, or -1
    offsets: Indices  # of the texts
    characters: Bytes

    @property
    def longest_cell(self) -> int:
        without_text = _NUMBER_BYTES if len(self.numbers) else len("NA")
        return max(without_text, int(np.diff(self.offsets).max(initial=0)))


def format_lines(columns: list[pa.Array]) -> Bytes:
    """Each row is built in a slot of its own, a column at a time, and then the slots are closed up."""
    rows = len(columns[0])
    prepared = [_prepare(column) for column in columns]
    slot_bytes = sum(column.longest_cell + 1 for column in prepared)
    slots = np.empty(rows * slot_bytes, np.uint8)
    ends = np.arange(rows) * slot_bytes
    for column in prepared:
        _append(*column, slots, ends)
    return slots[: _close_up(slots, ends, slot_bytes)]


def _prepare(column: pa.Array) -> _Column:
    """Of a column of numbers, only the long ones are turned into text."""
    no_numbers = np.empty(0)
    if pa.types.is_dictionary(column.type):
        return _Column(no_numbers, np.array(column.indices.fill_null(-1), np.int64), *buffers(column.dictionary))
    text_of_row = np.arange(len(column))
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        numbers = np.array(column, float)
        is_long = np.empty(len(numbers), bool)
        _find_long(numbers, is_long, text_of_row)
        return _Column(numbers, text_of_row, *buffers(column.filter(is_long)))
    if column.null_count:
        text_of_row[np.array(column.is_null())] = -1
    return _Column(no_numbers, text_of_row, *buffers(column))


@kernel
def _find_long(numbers: Floats, is_long: Mask, text_of_row: Indices) -> None:
    """Mark the numbers that are not short, and give each its place among those."""
    count = 0
    for i in range(len(numbers)):
        x = numbers[i]
        rounded = np.rint(x * 10**_DECIMALS) / 10**_DECIMALS
        is_long[i] = not np.isnan(x) and (abs(x) >= _SHORT_BELOW or rounded != x)
        text_of_row[i] = count if is_long[i] else -1
        count += is_long[i]


@kernel
def _append(
    numbers: Floats, text_of_row: Indices, offsets: Indices, characters: Bytes, slots: Bytes, ends: Indices
) -> None:
    """Write each row's cell and a tab at the end of its slot."""
    ten = np.uint64(10)
    for i in range(len(text_of_row)):
        cell = at(slots, ends[i])
        place = text_of_row[i]
        if place >= 0:
            source = at(characters, offsets[place])
            length = offsets[place + 1] - offsets[place]
            for k in range(length):
                cell[k] = source[k]
        elif len(numbers) and not np.isnan(numbers[i]):
            # The number is +-digits / 10^decimals, with no zero at the end of its decimals.
            size = abs(numbers[i])
            digits = np.uint64(size)
            decimals = 0
            if digits != size:
                digits = np.uint64(np.rint(size * 10**_DECIMALS))
                decimals = _DECIMALS
                while digits % ten == 0:
                    digits //= ten
                    decimals -= 1
            digit_count = 1
            power = ten
            while power <= digits or digit_count <= decimals:
                digit_count += 1
                power *= ten
            length = digit_count
            if numbers[i] < 0:
                cell[0] = _MINUS
                length += 1
            if decimals:
                length += 1
                cell[length - 1 - decimals] = _POINT
            position = length - 1
            for k in range(digit_count):
                if decimals and k == decimals:
                    position -= 1  # past the point
                cell[position] = np.uint64(_ZERO) + digits % ten
                digits //= ten
                position -= 1
        else:
            cell[0] = _N
            cell[1] = _A
            length = 2
        cell[length] = _TAB
        ends[i] += length + 1


@kernel
def _close_up(slots: Bytes, ends: Indices, slot_bytes: int) -> int:
    """Move the lines together, with a line end for the last tab of each. Returns their size."""
    size = 0
    for i in range(len(ends)):
        source = at(slots, i * slot_bytes)
        target = at(slots, size)
        length = ends[i] - i * slot_bytes
        for k in range(length):
            target[k] = source[k]
        target[length - 1] = _LF
        size += length
    return size
