"""Supernodal Cholesky factorisation C = L L', in place, and solves with it."""

import numpy as np

from vcest.linalg.blas import LOWER, NO, RIGHT, TRANSPOSE, gemm, potrf, trsm
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.inverse import invert_panels
from vcest.linalg.panels import SMALL, next_target
from vcest.linalg.symbolic import Layout
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel

_SKIPPED = 1e100  # a pivot so large that its column, and its unknown, vanish


class NotPositiveDefiniteError(ArithmeticError):
    def __init__(self, equation: int) -> None:
        super().__init__(f"the pivot of equation {equation} is not positive")
        self.equation = equation


class Cholesky:
    """The factor of a PanelMatrix, whose storage it takes over.

    With ``skip`` above zero the matrix may be semi-definite: an equation whose pivot falls to ``skip``
    or less is passed over, listed in ``skipped`` and solved as zero.
    """

    def __init__(self, matrix: PanelMatrix, skip: float = 0.0) -> None:
        self._matrix = matrix
        layout = matrix.layout
        self._kept = np.flatnonzero(layout.place >= 0)
        failed = _factorise(layout, matrix.values, skip, *self._work(1))
        if failed >= 0:
            raise NotPositiveDefiniteError(int(np.flatnonzero(layout.place == failed)[0]))
        pivots = matrix.diagonal()[self._kept]
        self.skipped = self._kept[pivots == _SKIPPED]
        self.log_determinant = 2 * float(np.log(pivots[pivots != _SKIPPED]).sum())

    def _work(self, matrices: int) -> tuple[Array, ...]:
        layout = self._matrix.layout
        tallest, widest = layout.height.max(initial=0), np.diff(layout.first).max(initial=0)
        return np.empty(tallest, np.int32), *np.empty((matrices, tallest * widest))

    def forward(self, right: Array) -> Array:
        """H = L^-1 B for B of shape (equations, columns), so that H'H = B' C^-1 B. H's rows are permuted."""
        layout = self._matrix.layout
        half = np.empty((len(self._kept), right.shape[1]))
        half[layout.place[self._kept]] = right[self._kept]
        _forward(layout, self._matrix.values, half, np.empty((layout.height.max(initial=0), half.shape[1])))
        return half

    def solve(self, right: Array) -> Array:
        """C^-1 B, with zeros for the equations that are left out."""
        return self.backward(self.forward(right))

    def backward(self, half: Array) -> Array:
        """The transpose of ``forward``. It overwrites its argument."""
        layout = self._matrix.layout
        _backward(layout, self._matrix.values, half, np.empty((layout.height.max(initial=0), half.shape[1])))
        solution = np.zeros((len(layout.place) - 1, half.shape[1]))
        solution[self._kept] = half[layout.place[self._kept]]
        solution[self.skipped] = 0
        return solution

    def into_inverse(self) -> PanelMatrix:
        """The entries of C^-1 on the factor's pattern. They overwrite the factor, which is then spent."""
        matrix = self._matrix
        invert_panels(matrix.layout, matrix.values, *self._work(2))
        del self._matrix
        return matrix


@kernel
def _factorise(layout: Layout, values: Array, skip: float, relative: Array, work: Array) -> int:
    """Right-looking: finish a panel, then subtract its outer product from the later ones it reaches."""
    for panel in range(len(layout.height)):
        start, height = layout.offset[panel], layout.height[panel]
        width = layout.first[panel + 1] - layout.first[panel]
        failed = _factorise_panel(values, start, height, width, skip)
        if failed >= 0:
            return layout.first[panel] + failed
        begin = width
        while begin < height:
            target, end = next_target(layout, panel, begin, relative)
            shape = (height - begin, end - begin, width)
            _subtract(
                values, start + begin, height, layout.offset[target], layout.height[target], shape, relative, work
            )
            begin = end
    return -1


@kernel
def _factorise_panel(values: Array, start: int, height: int, width: int, skip: float) -> int:
    if skip == 0 and height * width * width > SMALL:
        top = at(values, start)
        failed = potrf(LOWER, width, top, height)
        if not failed and height > width:
            trsm(RIGHT, LOWER, TRANSPOSE, NO, height - width, width, 1, top, height, at(values, start + width), height)
        return failed - 1
    for j in range(width):
        column = at(values, start + j * height)
        for k in range(j):
            earlier = at(values, start + k * height)
            factor = earlier[j]
            for i in range(j, height):
                column[i] -= factor * earlier[i]
        if column[j] > skip:
            pivot = np.sqrt(column[j])
            scale = 1 / pivot
        elif skip > 0:
            pivot, scale = _SKIPPED, 0.0
        else:
            return j
        for i in range(j + 1, height):
            column[i] *= scale
        column[j] = pivot
    return -1


@kernel
def _subtract(
    values: Array,
    source: int,
    height: int,
    target: int,
    tall: int,
    shape: tuple[int, int, int],
    relative: Array,
    work: Array,
) -> None:
    """Take A B' from the target's rows ``relative[:m]`` and columns ``relative[:n]``.

    A is the m by k block at ``source``, and B its first n rows.
    """
    m, n, k = shape
    block, place = at(values, source), at(relative, 0)
    if k == 1 or m * n * k < SMALL:
        for j in range(n):
            column = at(values, target + place[j] * tall)
            for c in range(k):
                part = at(values, source + c * height)
                factor = part[j]
                for i in range(j, m):
                    column[place[i]] -= factor * part[i]
    elif place[m - 1] - place[0] == m - 1:
        corner = at(values, target + place[0] * (tall + 1))
        gemm(NO, TRANSPOSE, m, n, k, -1, block, height, block, height, 1, corner, tall)
    else:
        gemm(NO, TRANSPOSE, m, n, k, 1, block, height, block, height, 0, at(work, 0), m)
        for j in range(n):
            column, product = at(values, target + place[j] * tall), at(work, j * m)
            for i in range(j, m):
                column[place[i]] -= product[i]


# In the solves the unknowns are row-major, which BLAS sees as their transpose.


@kernel
def _forward(layout: Layout, values: Array, x: Array, work: Array) -> None:
    v = x.shape[1]
    for panel in range(len(layout.height)):
        start, height, first = layout.offset[panel], layout.height[panel], layout.first[panel]
        width, rows = layout.first[panel + 1] - first, at(layout.rows, layout.row_start[panel])
        if height * width * v < SMALL:
            for j in range(width):
                column, known = at(values, start + j * height), at(x, (first + j) * v)
                for c in range(v):
                    known[c] /= column[j]
                for i in range(j + 1, height):
                    unknown = at(x, rows[i] * v)
                    for c in range(v):
                        unknown[c] -= column[i] * known[c]
            continue
        known, rest = at(x, first * v), height - width
        trsm(RIGHT, LOWER, TRANSPOSE, NO, v, width, 1, at(values, start), height, known, v)
        gemm(NO, TRANSPOSE, v, rest, width, 1, known, v, at(values, start + width), height, 0, at(work, 0), v)
        for i in range(rest):
            for c in range(v):
                x[rows[width + i], c] -= work[i, c]


@kernel
def _backward(layout: Layout, values: Array, x: Array, work: Array) -> None:
    v = x.shape[1]
    for panel in range(len(layout.height) - 1, -1, -1):
        start, height, first = layout.offset[panel], layout.height[panel], layout.first[panel]
        width, rows = layout.first[panel + 1] - first, at(layout.rows, layout.row_start[panel])
        if height * width * v < SMALL:
            for j in range(width - 1, -1, -1):
                column, unknown = at(values, start + j * height), at(x, (first + j) * v)
                for i in range(j + 1, height):
                    known = at(x, rows[i] * v)
                    for c in range(v):
                        unknown[c] -= column[i] * known[c]
                for c in range(v):
                    unknown[c] /= column[j]
            continue
        unknown, rest = at(x, first * v), height - width
        for i in range(rest):
            for c in range(v):
                work[i, c] = x[rows[width + i], c]
        gemm(NO, NO, v, width, rest, -1, at(work, 0), v, at(values, start + width), height, 1, unknown, v)
        trsm(RIGHT, LOWER, NO, NO, v, width, 1, at(values, start), height, unknown, v)
