"""The selected inverse (Takahashi, Fagan and Chin 1973), panel by panel from the last.

For a panel with diagonal block L1 and rows L2 beneath it, let X = L2 L1^-1 and let Z22 be the part of
the inverse on those rows, which later panels already hold. Then Z21 = -Z22 X and
Z11 = (L1 L1')^-1 - X' Z21. Diagonal blocks are stored whole, with both triangles.

A panel is given by the ``start`` of its values, its ``height`` and its ``width``. ``x`` is laid out as the panel is.
"""

from vcest.linalg.supernodal.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potri, trsm
from vcest.linalg.supernodal.panels import SMALL_PRODUCT, Layout, Strip, strip_from
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.jit import at, kernel

_SMALL_BLOCK = 16  # LAPACK would wake its threads even for a diagonal block as narrow as this


@kernel
def invert_panels(layout: Layout, values: Floats, relative_rows: Indices, x: Floats, work: Floats) -> None:
    """Overwrite the factor with the inverse on its pattern. ``x`` and ``work`` can each hold any panel."""
    for panel in range(len(layout.height) - 1, -1, -1):
        start = layout.value_start[panel]
        height = layout.height[panel]
        width = layout.first_column[panel + 1] - layout.first_column[panel]
        _form_x(values, start, height, width, x)
        row = width
        while row < height:
            strip = strip_from(layout, panel, row, relative_rows)
            if width == 1 or strip.rows * strip.columns * width < SMALL_PRODUCT:
                _add_to_z21_in_loops(values, start, height, width, strip, relative_rows, x)
            else:
                _add_to_z21_by_blas(values, start, height, width, strip, relative_rows, x, work)
            row += strip.columns
        _form_z11(values, start, height, width, x)


@kernel
def _form_x(values: Floats, start: int, height: int, width: int, x: Floats) -> None:
    """Put X = L2 L1^-1 in ``x``, and clear the place of L2 for Z21."""
    l1 = at(values, start)
    scale = 1.0
    if width == 1:
        scale = 1 / l1[0]
    elif height > width:
        trsm(RIGHT, LOWER, PLAIN, PLAIN, height - width, width, 1, l1, height, at(values, start + width), height)
    for j in range(width):
        column = at(values, start + j * height)
        x_column = at(x, j * height)
        for i in range(width, height):
            x_column[i] = scale * column[i]
            column[i] = 0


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
def _form_z11(values: Floats, start: int, height: int, width: int, x: Floats) -> None:
    """Z11 = (L1 L1')^-1 - X' Z21, with both triangles, in the place of L1."""
    block = at(values, start)
    if width <= _SMALL_BLOCK:
        _invert_small_block(values, start, height, width)
    else:
        potri(LOWER, width, block, height)
    if height * width * width < SMALL_PRODUCT:
        for j in range(width):
            for i in range(j, width):
                total = 0.0
                for row in range(width, height):
                    total += x[i * height + row] * block[j * height + row]
                block[j * height + i] -= total
    else:
        z21 = at(values, start + width)
        gemm(TRANSPOSED, PLAIN, width, width, height - width, -1, at(x, width), height, z21, height, 1, block, height)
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
