"""Columns formatted as tab-separated lines. Numbers get the digits that read back exactly, and null is NA."""

import numpy as np
import pyarrow as pa

from vcest.io.tables.hashing import buffers
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel

_TAB, _LF, _MINUS, _POINT, _ZERO, _N, _A = b"\t\n-.0NA"
_DECIMALS = 6
_NUMBER = 26  # bytes


def format_lines(columns: list[pa.Array]) -> Array:
    """Each row is built in a slot of its own, a column at a time, and then the slots are closed up."""
    n, cells = len(columns[0]), [_cells(column) for column in columns]
    width = sum(
        1 + max(_NUMBER if len(numbers) else 2, np.diff(offsets).max(initial=0)) for numbers, _, offsets, _ in cells
    )
    slots, ends = np.empty(n * width, np.uint8), np.arange(n) * width
    for column in cells:
        _append(*column, slots, ends)
    return slots[: _close_up(slots, ends, width)]


def _cells(column: pa.Array) -> tuple[Array, Array, Array, Array]:
    """Short numbers, each row's place among the texts (-1 for none), and those texts."""
    numbers, which = np.empty(0), np.arange(len(column))
    if pa.types.is_dictionary(column.type):
        which, column = np.array(column.indices.fill_null(-1), np.int64), column.dictionary
    elif pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        numbers = np.array(column, float)
        long = np.empty(len(numbers), bool)
        _find_long(numbers, long, which)
        column = column.filter(long)
    elif column.null_count:
        which[np.array(column.is_null())] = -1
    return numbers, which, *buffers(column)


@kernel
def _find_long(numbers: Array, long: Array, which: Array) -> None:
    count = 0
    for i in range(len(numbers)):
        x = numbers[i]
        long[i] = x == x and (abs(x) >= 1e9 or np.rint(x * 10**_DECIMALS) / 10**_DECIMALS != x)
        which[i] = count if long[i] else -1
        count += long[i]


@kernel
def _append(numbers: Array, which: Array, offsets: Array, text: Array, slots: Array, ends: Array) -> None:
    for i in range(len(which)):
        cell, length = at(slots, ends[i]), 2
        if which[i] >= 0:
            source, length = at(text, offsets[which[i]]), offsets[which[i] + 1] - offsets[which[i]]
            for k in range(length):
                cell[k] = source[k]
        elif len(numbers) and numbers[i] == numbers[i]:
            digits, decimals = np.uint64(abs(numbers[i])), 0
            if digits != abs(numbers[i]):
                digits, decimals = np.uint64(np.rint(abs(numbers[i]) * 10**_DECIMALS)), _DECIMALS
                while digits % np.uint64(10) == 0:
                    digits, decimals = digits // np.uint64(10), decimals - 1
            count, bound = 1, np.uint64(10)
            while bound <= digits or count <= decimals:
                count, bound = count + 1, bound * np.uint64(10)
            cell[0], length = _MINUS, count + (decimals > 0) + (numbers[i] < 0)
            for k in range(count):
                cell[length - 1 - k - (0 < decimals <= k)] = np.uint64(_ZERO) + digits % np.uint64(10)
                digits //= np.uint64(10)
            if decimals:
                cell[length - 1 - decimals] = _POINT
        else:
            cell[0], cell[1] = _N, _A
        cell[length] = _TAB
        ends[i] += length + 1


@kernel
def _close_up(slots: Array, ends: Array, width: int) -> int:
    size = 0
    for i in range(len(ends)):
        source, target, length = at(slots, i * width), at(slots, size), ends[i] - i * width
        for k in range(length):
            target[k] = source[k]
        target[length - 1] = _LF
        size += length
    return size
