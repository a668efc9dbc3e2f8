"""The selected inverse (Takahashi, Fagan and Chin 1973), panel by panel from the last.

For a panel with diagonal block L1 and rows L2 beneath it, let X = L2 L1^-1 and let Z22 be the part of
the inverse on those rows, which later panels already hold. Then Z21 = -Z22 X and
Z11 = (L1 L1')^-1 - X' Z21. Diagonal blocks are stored whole, with both triangles.

A panel is given by the ``start`` of its values, its ``height`` and its ``width``. ``x`` is laid out as the panel is.
"""

from vcest.kernels.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potri, trsm
from vcest.kernels.jit import kernel, variable
from vcest.kernels.pointers import at
from vcest.linalg.supernodal.panels import SMALL_PRODUCT, Layout, Strip, WorkSpaces, strip_from
from vcest.linalg.supernodal.schedule import Schedule
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.threads import parallel, shares

_SMALL_BLOCK = 16  # a diagonal block as narrow as this is inverted sooner by loops than by LAPACK
_LEAST_SHARE = 32  # rows or columns of one panel for a thread


def invert_panels(schedule: Schedule, values: Floats) -> None:
    """Overwrite the factor with the inverse on its pattern. A panel only reads its ancestors."""
    layout = schedule.layout
    spaces = WorkSpaces(layout)
    x_spaces = WorkSpaces(layout)

    def invert(panels: Indices) -> None:
        _, x = x_spaces.of_this_thread()
        _invert_in_turn(layout, values, panels, x, *spaces.of_this_thread())

    for panels in reversed(schedule.rounds):
        widths = layout.first_column[panels + 1] - layout.first_column[panels]
        is_wide = widths >= 2 * _LEAST_SHARE
        for panel in panels[is_wide].tolist():
            _invert_wide_panel(layout, values, panel, x_spaces.of_this_thread()[1], spaces)
        parallel(invert, panels[~is_wide, None])
    parallel(invert, schedule.subtrees)


def _invert_wide_panel(layout: Layout, values: Floats, panel: int, x: Floats, spaces: WorkSpaces) -> None:
    """The threads share the rows of X, and then the columns of Z21 and Z11."""
    start = int(layout.value_start[panel])
    height = int(layout.height[panel])
    width = int(layout.first_column[panel + 1] - layout.first_column[panel])

    def form_x(rows: slice) -> None:
        _form_x(values, start, height, width, width + rows.start, width + rows.stop, x)

    def form_z21(columns: slice) -> None:
        if columns.start == 0:
            _invert_diagonal_block(values, start, height, width)
        _form_z21(layout, values, panel, columns.start, columns.stop, x, *spaces.of_this_thread())

    column_shares = shares(width, _LEAST_SHARE)
    parallel(form_x, shares(height - width, _LEAST_SHARE))
    parallel(form_z21, column_shares)
    parallel(lambda columns: _finish_z11(values, start, height, width, columns.start, columns.stop, x), column_shares)
    _mirror(values, start, height, width)


@kernel
def _invert_in_turn(
    layout: Layout, values: Floats, panels: Indices, x: Floats, relative_rows: Indices, work: Floats
) -> None:
    first = variable(0)
    for k in range(len(panels) - 1, -1, -1):
        panel = panels[k]
        start = layout.value_start[panel]
        height = layout.height[panel]
        width = layout.first_column[panel + 1] - layout.first_column[panel]
        _form_x(values, start, height, width, width, height, x)
        _form_z21(layout, values, panel, first, width, x, relative_rows, work)
        _invert_diagonal_block(values, start, height, width)
        _finish_z11(values, start, height, width, first, width, x)
        _mirror(values, start, height, width)


@kernel
def _form_x(values: Floats, start: int, height: int, width: int, first_row: int, last_row: int, x: Floats) -> None:
    """Put these rows of X = L2 L1^-1 in ``x``, and clear their place in L2 for Z21."""
    l1 = at(values, start)
    scale = 1.0
    if width == 1:
        scale = 1 / l1[0]
    elif last_row > first_row:
        trsm(
            RIGHT,
            LOWER,
            PLAIN,
            PLAIN,
            last_row - first_row,
            width,
            1,
            l1,
            height,
            at(values, start + first_row),
            height,
        )
    for j in range(width):
        column = at(values, start + j * height)
        x_column = at(x, j * height)
        for i in range(first_row, last_row):
            x_column[i] = scale * column[i]
            column[i] = 0


@kernel
def _form_z21(
    layout: Layout, values: Floats, panel: int, first: int, last: int, x: Floats, relative_rows: Indices, work: Floats
) -> None:
    """The columns of Z21 from ``first`` to ``last``. To the strips they are a panel of their own."""
    height = layout.height[panel]
    start = layout.value_start[panel] + first * height
    x_columns = x[first * height :]
    width = last - first
    row = layout.first_column[panel + 1] - layout.first_column[panel]
    while row < height:
        strip = strip_from(layout, panel, row, relative_rows)
        if width == 1 or strip.rows * strip.columns * width < SMALL_PRODUCT:
            _add_to_z21_in_loops(values, start, height, width, strip, relative_rows, x_columns)
        else:
            _add_to_z21_by_blas(values, start, height, width, strip, relative_rows, x_columns, work)
        row += strip.columns


@kernel
def _add_to_z21_in_loops(
    values: Floats, start: int, height: int, width: int, strip: Strip, relative_rows: Indices, x: Floats
) -> None:
    """Z21 -= S X, where S is the columns of Z22 that the strip's target holds, together with their mirror image."""
    relative = at(relative_rows, 0)
    for j in range(strip.columns):
        z22_column = at(values, strip.target_start + relative[j] * strip.target_height)
        for k in range(width):
            x_column = at(x, strip.first_row + k * height)
            z21_column = at(values, start + strip.first_row + k * height)
            multiplier = x_column[j]
            total = z22_column[relative[j]] * multiplier
            for i in range(j + 1, strip.rows):
                entry = z22_column[relative[i]]
                z21_column[i] -= entry * multiplier
                total += entry * x_column[i]
            z21_column[j] -= total


@kernel
def _add_to_z21_by_blas(
    values: Floats, start: int, height: int, width: int, strip: Strip, relative_rows: Indices, x: Floats, work: Floats
) -> None:
    """The same by two products: with the m by n columns of Z22, and with the transpose of their rows below the n-th."""
    m = strip.rows
    n = strip.columns
    relative = at(relative_rows, 0)
    if relative[m - 1] - relative[0] == m - 1:  # the rows lie together in the target too
        corner = strip.target_start + relative[0] * (strip.target_height + 1)
        z22 = at(values, corner)
        z22_below = at(values, corner + n)
        stride = strip.target_height
    else:
        for j in range(n):
            z22_column = at(values, strip.target_start + relative[j] * strip.target_height)
            gathered = at(work, j * m)
            for i in range(m):
                gathered[i] = z22_column[relative[i]]
        z22 = at(work, 0)
        z22_below = at(work, n)
        stride = m
    z21 = at(values, start + strip.first_row)
    gemm(PLAIN, PLAIN, m, width, n, -1, z22, stride, at(x, strip.first_row), height, 1, z21, height)
    gemm(TRANSPOSED, PLAIN, n, width, m - n, -1, z22_below, stride, at(x, strip.first_row + n), height, 1, z21, height)


@kernel
def _invert_diagonal_block(values: Floats, start: int, height: int, width: int) -> None:
    """The lower triangle of (L1 L1')^-1, in the place of L1."""
    if width <= _SMALL_BLOCK:
        _invert_small_block(values, start, height, width)
    else:
        potri(LOWER, width, at(values, start), height)


@kernel
def _finish_z11(values: Floats, start: int, height: int, width: int, first: int, last: int, x: Floats) -> None:
    """Take X' Z21 off these columns of the diagonal block's lower triangle."""
    block = at(values, start)
    if height * width * width < SMALL_PRODUCT:
        for j in range(first, last):
            for i in range(j, width):
                total = 0.0
                for row in range(width, height):
                    total += x[i * height + row] * block[j * height + row]
                block[j * height + i] -= total
        return
    x_columns = at(x, first * height + width)
    z21 = at(values, start + first * height + width)
    corner = at(values, start + first * (height + 1))
    below = height - width
    gemm(TRANSPOSED, PLAIN, width - first, last - first, below, -1, x_columns, height, z21, height, 1, corner, height)


@kernel
def _mirror(values: Floats, start: int, height: int, width: int) -> None:
    block = at(values, start)
    for j in range(width):
        for i in range(j):
            block[j * height + i] = block[i * height + j]


@kernel
def _invert_small_block(values: Floats, start: int, height: int, width: int) -> None:
    """The lower triangle of (L1 L1')^-1 in the place of L1: first W = L1^-1, and then W'W."""
    block = at(values, start)
    for j in range(width):
        block[j * height + j] = 1 / block[j * height + j]
        for i in range(j + 1, width):
            total = 0.0
            for k in range(j, i):
                total += block[k * height + i] * block[j * height + k]
            block[j * height + i] = -total / block[i * height + i]
    for j in range(width):
        for i in range(j, width):
            total = 0.0
            for k in range(i, width):
                total += block[i * height + k] * block[j * height + k]
            block[j * height + i] = total
