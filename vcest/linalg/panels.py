"""Finding one's way in the panels of a factor."""

from vcest.linalg.symbolic import Layout
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel, variable

SMALL = 1500
"""Products of fewer multiplications than this are quicker in a loop than through BLAS."""


@kernel
def find_row(rows: Array, start: int, height: int, low: int, row: int) -> int:
    """The place of ``row`` among the sorted ``rows[start : start + height]``, known to be ``low`` or later."""
    listed = at(rows, start)
    # Rows are distinct, so the distances to both ends bound the place; in a dense stretch they fix it.
    high = min(height - 1, low + row - listed[low])
    low = max(low, height - 1 - (listed[height - 1] - row))
    while low < high:
        middle = (low + high) >> 1
        if listed[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def next_target(layout: Layout, panel: int, begin: int, relative: Array) -> tuple[int, int]:
    """The later panel whose columns include this panel's row ``begin``, and the end of the rows in them.

    ``relative`` receives the places, in that target, of this panel's rows from ``begin`` on.
    """
    rows, height = at(layout.rows, layout.row_start[panel]), layout.height[panel]
    target = layout.panel_of[rows[begin]]
    first, last = layout.first[target], layout.first[target + 1]
    end = begin
    while end < height and rows[end] < last:
        relative[end - begin] = rows[end] - first
        end += 1
    start, tall, place = layout.row_start[target], layout.height[target], last - first
    for i in range(end, height):
        place = find_row(layout.rows, start, tall, place, variable(rows[i]))
        relative[i - begin] = place
        place += 1
    return target, end
