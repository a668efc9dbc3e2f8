"""How a sparse Cholesky factor is stored, and finding one's way in it.

A *panel* is a run of consecutive columns that have the same rows. It is a dense column-major matrix, whose first rows
are its own columns: the diagonal block. Rows and columns are counted in the order of elimination.
"""

import threading
from typing import NamedTuple

import numpy as np

from vcest.kernels.jit import kernel, variable
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Floats, Indices

SMALL_PRODUCT = 1500
"""Products of fewer multiplications than this are quicker in a loop than through BLAS."""


class Layout(NamedTuple):
    """Where each entry of the factor is stored."""

    position: Indices  # of each equation in the order of elimination; -1 if it is left out, and a last -1 for "none"
    panel_of: Indices  # each column's panel
    first_column: Indices  # of each panel, and then the number of columns
    height: Indices  # each panel's number of rows, its diagonal block included
    row_start: Indices  # where each panel's rows begin in ``rows``
    rows: Indices  # ascending within a panel
    value_start: Indices  # where each panel's values begin, and then the number of values


class WorkSpaces:
    """For each thread, room for a strip's relative rows and for any panel. What is never touched takes no memory."""

    def __init__(self, layout: Layout) -> None:
        self._tallest = int(layout.height.max(initial=0))
        self._widest = int(np.diff(layout.first_column).max(initial=0))
        self._by_thread: dict[int, tuple[Indices, Floats]] = {}

    def of_this_thread(self) -> tuple[Indices, Floats]:
        thread = threading.get_ident()
        if thread not in self._by_thread:
            self._by_thread[thread] = (np.empty(self._tallest, np.int32), np.empty(self._tallest * self._widest))
        return self._by_thread[thread]


class Strip(NamedTuple):
    """The rows of a panel from some row down, whose first few are columns of one later panel, the target.

    Their outer product lies wholly on the target's rows. The factorisation subtracts it there, and the selected
    inverse reads the inverse from the same places.
    """

    first_row: int  # counted within the panel
    rows: int
    columns: int  # how many of the rows are the target's columns
    target_start: int  # of the target's values
    target_height: int


@kernel
def find_row(rows: Indices, start: int, height: int, low: int, row: int) -> int:
    """The place of ``row`` among the sorted ``rows[start : start + height]``, known to be ``low`` or later."""
    panel_rows = at(rows, start)
    # Rows are distinct, so the distances to both ends bound the place; in a dense stretch they fix it.
    high = min(height - 1, low + row - panel_rows[low])
    low = max(low, height - 1 - (panel_rows[height - 1] - row))
    while low < high:
        middle = (low + high) >> 1
        if panel_rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def strip_from(layout: Layout, panel: int, first_row: int, relative_rows: Indices) -> Strip:
    """The panel's strip that begins at this row. ``relative_rows`` receives the places of its rows in the target."""
    rows = at(layout.rows, layout.row_start[panel])
    height = layout.height[panel]
    target = layout.panel_of[rows[first_row]]
    first_column = layout.first_column[target]
    end_column = layout.first_column[target + 1]
    end = first_row
    while end < height and rows[end] < end_column:
        relative_rows[end - first_row] = rows[end] - first_column
        end += 1
    target_rows = layout.row_start[target]
    target_height = layout.height[target]
    place = end_column - first_column
    for i in range(end, height):
        place = find_row(layout.rows, target_rows, target_height, place, variable(rows[i]))
        relative_rows[i - first_row] = place
        place += 1
    return Strip(first_row, height - first_row, end - first_row, layout.value_start[target], target_height)
