"""The selected inverse (Takahashi, Fagan and Chin 1973), panel by panel from the last.

For a panel with diagonal block L1 and rows L2 beneath it, let X = L2 L1^-1 and let Z22 be the part of
the inverse on those rows, which later panels already hold. Then Z21 = -Z22 X and
Z11 = (L1 L1')^-1 - X' Z21. Diagonal blocks are stored whole, with both triangles.
"""

from vcest.linalg.blas import LOWER, NO, RIGHT, TRANSPOSE, gemm, potri, trsm
from vcest.linalg.panels import SMALL, next_target
from vcest.linalg.symbolic import Layout
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel


@kernel
def invert_panels(layout: Layout, values: Array, relative: Array, x: Array, work: Array) -> None:
    for panel in range(len(layout.height) - 1, -1, -1):
        start, height = layout.offset[panel], layout.height[panel]
        width = layout.first[panel + 1] - layout.first[panel]
        _set_aside(values, start, height, width, x)
        begin = width
        while begin < height:
            target, end = next_target(layout, panel, begin, relative)
            shape = (height - begin, end - begin, width)
            where = (start, begin, height, layout.offset[target], layout.height[target])
            _multiply(values, where, shape, relative, x, work)
            begin = end
        _finish_diagonal(values, start, height, width, x)


@kernel
def _set_aside(values: Array, start: int, height: int, width: int, x: Array) -> None:
    """Move X to the same rows of ``x``, and clear its place for Z21."""
    top, scale = at(values, start), 1.0
    if width == 1:
        scale = 1 / top[0]
    elif height > width:
        trsm(RIGHT, LOWER, NO, NO, height - width, width, 1, top, height, at(values, start + width), height)
    for j in range(width):
        column, copy = at(values, start + j * height), at(x, j * height)
        for i in range(width, height):
            copy[i] = scale * column[i]
            column[i] = 0


@kernel
def _multiply(
    values: Array,
    where: tuple[int, int, int, int, int],
    shape: tuple[int, int, int],
    relative: Array,
    x: Array,
    work: Array,
) -> None:
    """Apply the m by n strip of Z22 that one later panel holds, and its mirror image, to X's k columns."""
    start, begin, height, target, tall = where
    m, n, k = shape
    place = at(relative, 0)
    if k == 1 or m * n * k < SMALL:
        for j in range(n):
            column = at(values, target + place[j] * tall)
            for c in range(k):
                given, product = at(x, begin + c * height), at(values, start + begin + c * height)
                factor, total = given[j], column[place[j]] * given[j]
                for i in range(j + 1, m):
                    z = column[place[i]]
                    product[i] -= z * factor
                    total += z * given[i]
                product[j] -= total
        return
    if place[m - 1] - place[0] == m - 1:
        corner = target + place[0] * (tall + 1)
        strip, lower, step = at(values, corner), at(values, corner + n), tall
    else:
        for j in range(n):
            column, copy = at(values, target + place[j] * tall), at(work, j * m)
            for i in range(m):
                copy[i] = column[place[i]]
        strip, lower, step = at(work, 0), at(work, n), m
    product = at(values, start + begin)
    gemm(NO, NO, m, k, n, -1, strip, step, at(x, begin), height, 1, product, height)
    gemm(TRANSPOSE, NO, n, k, m - n, -1, lower, step, at(x, begin + n), height, 1, product, height)


@kernel
def _finish_diagonal(values: Array, start: int, height: int, width: int, x: Array) -> None:
    top = at(values, start)
    if width <= 16:
        _invert_small(values, start, height, width)
    else:
        potri(LOWER, width, top, height)
    if height * width * width < SMALL:
        for j in range(width):
            for i in range(j, width):
                total = 0.0
                for r in range(width, height):
                    total += x[i * height + r] * top[j * height + r]
                top[j * height + i] -= total
    else:
        below = at(values, start + width)
        gemm(TRANSPOSE, NO, width, width, height - width, -1, at(x, width), height, below, height, 1, top, height)
    for j in range(width):
        for i in range(j):
            top[j * height + i] = top[i * height + j]


@kernel
def _invert_small(values: Array, start: int, height: int, width: int) -> None:
    """The lower triangle of (L L')^-1 in place of L. LAPACK would wake its threads even for these."""
    a = at(values, start)
    for j in range(width):
        a[j * height + j] = 1 / a[j * height + j]
        for i in range(j + 1, width):
            total = 0.0
            for k in range(j, i):
                total += a[k * height + i] * a[j * height + k]
            a[j * height + i] = -total / a[i * height + i]
    for j in range(width):
        for i in range(j, width):
            total = 0.0
            for k in range(i, width):
                total += a[i * height + k] * a[j * height + k]
            a[j * height + i] = total
