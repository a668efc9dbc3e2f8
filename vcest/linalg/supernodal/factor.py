"""Supernodal Cholesky factorisation C = L L', in place.

It is right-looking: a panel is finished, and L2 L2' is subtracted from the later ones. What goes to the top of the tree
is subtracted by the target's own task, so that no two threads write to one panel.

In the kernels a panel is given by the ``start`` of its values, its ``height`` and its ``width``. L1 is its diagonal
block, and L2 the rows beneath.
"""

import numpy as np

from vcest.kernels.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, syrk, trsm
from vcest.kernels.jit import kernel, variable
from vcest.kernels.pointers import at
from vcest.linalg.supernodal.panels import SMALL_PRODUCT, Layout, Strip, WorkSpaces, strip_from
from vcest.linalg.supernodal.schedule import Schedule, Update
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.threads import parallel

SKIPPED_PIVOT = 1e100
"""So large that its column, and its unknown, vanish."""


def factorise_panels(schedule: Schedule, values: Floats, skip: float) -> int:
    """Overwrite the matrix with its factor. Returns a column whose pivot failed, or -1."""
    layout = schedule.layout
    spaces = WorkSpaces(layout)

    def factorise_subtrees(panels: Indices) -> int:
        return _factorise_subtrees(layout, values, panels, schedule.round_of, skip, *spaces.of_this_thread())

    def update_top(update: Update) -> int:
        _subtract_strips(layout, values, update.strips, *spaces.of_this_thread())
        return _finish_panel(layout, values, update.target, skip) if update.is_last else -1

    failed = max(parallel(factorise_subtrees, schedule.subtrees), default=-1)
    for updates in schedule.updates():
        if failed < 0:
            failed = max(parallel(update_top, updates))
    return failed


@kernel
def _factorise_subtrees(
    layout: Layout,
    values: Floats,
    panels: Indices,
    round_of: Indices,
    skip: float,
    relative_rows: Indices,
    work: Floats,
) -> int:
    """Finish these panels, with the updates among them. Returns the failed column, or -1."""
    for panel in panels:
        failed = _finish_panel(layout, values, panel, skip)
        if failed >= 0:
            return failed
        row = layout.first_column[panel + 1] - layout.first_column[panel]
        while row < layout.height[panel] and not round_of[layout.panel_of[layout.rows[layout.row_start[panel] + row]]]:
            row += _subtract_strip(layout, values, panel, row, relative_rows, work)
    return -1


@kernel
def _subtract_strips(layout: Layout, values: Floats, strips: Indices, relative_rows: Indices, work: Floats) -> None:
    for k in range(len(strips)):
        _subtract_strip(layout, values, variable(strips[k, 0]), variable(strips[k, 1]), relative_rows, work)


@kernel
def _subtract_strip(layout: Layout, values: Floats, panel: int, row: int, relative_rows: Indices, work: Floats) -> int:
    """Returns how many of the strip's rows are columns of its target."""
    width = layout.first_column[panel + 1] - layout.first_column[panel]
    strip = strip_from(layout, panel, row, relative_rows)
    _update_target(values, layout.value_start[panel], layout.height[panel], width, strip, relative_rows, work)
    return strip.columns


@kernel
def _finish_panel(layout: Layout, values: Floats, panel: int, skip: float) -> int:
    """Returns the factor's column whose pivot failed, or -1."""
    width = layout.first_column[panel + 1] - layout.first_column[panel]
    failed = _factorise_panel(values, layout.value_start[panel], layout.height[panel], width, skip)
    return layout.first_column[panel] + failed if failed >= 0 else -1


@kernel
def _factorise_panel(values: Floats, start: int, height: int, width: int, skip: float) -> int:
    """L1 from L1 L1' = C1, and L2 = C2 L1^-T. Returns the panel's column whose pivot failed, or -1."""
    if skip == 0 and height * width * width > SMALL_PRODUCT:
        l1 = at(values, start)
        l2 = at(values, start + width)
        info = potrf(LOWER, width, l1, height)
        if not info and height > width:
            trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, height - width, width, 1, l1, height, l2, height)
        return info - 1
    for j in range(width):
        column = at(values, start + j * height)
        for k in range(j):
            earlier = at(values, start + k * height)
            multiplier = earlier[j]
            for i in range(j, height):
                column[i] -= multiplier * earlier[i]
        if column[j] > skip:
            pivot = np.sqrt(column[j])
            scale = 1 / pivot
        elif skip > 0:
            pivot = SKIPPED_PIVOT
            scale = 0.0
        else:
            return j
        for i in range(j + 1, height):
            column[i] *= scale
        column[j] = pivot
    return -1


@kernel
def _update_target(
    values: Floats, start: int, height: int, width: int, strip: Strip, relative_rows: Indices, work: Floats
) -> None:
    """Subtract A B' from the strip's target, where A is the strip (m by width) and B its first n rows."""
    m = strip.rows
    n = strip.columns
    source = start + strip.first_row
    a = at(values, source)
    relative = at(relative_rows, 0)
    if width == 1 or m * n * width < SMALL_PRODUCT:
        for j in range(n):
            target_column = at(values, strip.target_start + relative[j] * strip.target_height)
            for k in range(width):
                column = at(values, source + k * height)
                multiplier = column[j]
                for i in range(j, m):
                    target_column[relative[i]] -= multiplier * column[i]
    elif relative[m - 1] - relative[0] == m - 1:  # the rows lie together in the target too
        corner = strip.target_start + relative[0] * (strip.target_height + 1)
        stride = strip.target_height
        a_below = at(values, source + n)
        syrk(LOWER, PLAIN, n, width, -1, a, height, 1, at(values, corner), stride)
        gemm(PLAIN, TRANSPOSED, m - n, n, width, -1, a_below, height, a, height, 1, at(values, corner + n), stride)
    else:
        gemm(PLAIN, TRANSPOSED, m, n, width, 1, a, height, a, height, 0, at(work, 0), m)
        for j in range(n):
            target_column = at(values, strip.target_start + relative[j] * strip.target_height)
            product = at(work, j * m)
            for i in range(j, m):
                target_column[relative[i]] -= product[i]
