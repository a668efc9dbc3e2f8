"""Supernodal Cholesky factorisation C = L L', in place, and solves with it.

In the kernels a panel is given by the ``start`` of its values, its ``height`` and its ``width``. L1 is its diagonal
block, and L2 the rows beneath.
"""

import numpy as np

from vcest.linalg.entries import PanelMatrix
from vcest.linalg.supernodal.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potrf, trsm
from vcest.linalg.supernodal.inverse import invert_panels
from vcest.linalg.supernodal.panels import SMALL_PRODUCT, Layout, Strip, strip_from
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.jit import at, kernel

_SKIPPED_PIVOT = 1e100  # so large that its column, and its unknown, vanish


class NotPositiveDefiniteError(ArithmeticError):
    """A factorisation met a pivot that is not positive, at this equation."""

    def __init__(self, equation: int) -> None:
        super().__init__(f"the pivot of equation {equation} is not positive")
        self.equation = equation


class Cholesky:
    """The factor of a PanelMatrix, whose storage it takes over.

    With ``skip`` above zero the matrix may be semi-definite: an equation whose pivot falls to ``skip``
    or less is passed over, listed in ``skipped`` and solved as zero.
    """

    def __init__(self, matrix: PanelMatrix, skip: float = 0.0) -> None:
        layout = matrix.layout
        self._matrix = matrix
        self._kept = np.flatnonzero(layout.position >= 0)
        self._tallest = int(layout.height.max(initial=0))
        failed_column = _factorise(layout, matrix.values, skip, self._relative_rows(), self._panel_space())
        if failed_column >= 0:
            raise NotPositiveDefiniteError(int(np.flatnonzero(layout.position == failed_column)[0]))
        pivots = matrix.diagonal()[self._kept]
        is_skipped = pivots == _SKIPPED_PIVOT
        self.skipped = self._kept[is_skipped]
        self.log_determinant = 2 * float(np.log(pivots[~is_skipped]).sum())

    def _relative_rows(self) -> Indices:
        return np.empty(self._tallest, np.int32)

    def _panel_space(self) -> Floats:
        """Work space that can hold any panel."""
        widest = int(np.diff(self._matrix.layout.first_column).max(initial=0))
        return np.empty(self._tallest * widest)

    def forward(self, right: Floats) -> Floats:
        """H = L^-1 B for B of shape (equations, columns), so that H'H = B' C^-1 B. H's rows are permuted."""
        layout = self._matrix.layout
        columns = right.shape[1]
        half = np.empty((len(self._kept), columns))
        half[layout.position[self._kept]] = right[self._kept]
        _forward(layout, self._matrix.values, half, np.empty((self._tallest, columns)))
        return half

    def backward(self, half: Floats) -> Floats:
        """L^-T H, in the order of the equations: the transpose of ``forward``. It overwrites its argument."""
        layout = self._matrix.layout
        columns = half.shape[1]
        _backward(layout, self._matrix.values, half, np.empty((self._tallest, columns)))
        solution = np.zeros((len(layout.position) - 1, columns))
        solution[self._kept] = half[layout.position[self._kept]]
        solution[self.skipped] = 0
        return solution

    def solve(self, right: Floats) -> Floats:
        """C^-1 B, with zeros for the equations that are left out."""
        return self.backward(self.forward(right))

    def into_inverse(self) -> PanelMatrix:
        """The entries of C^-1 on the factor's pattern. They overwrite the factor, which is then spent."""
        matrix = self._matrix
        invert_panels(matrix.layout, matrix.values, self._relative_rows(), self._panel_space(), self._panel_space())
        del self._matrix
        return matrix


@kernel
def _factorise(layout: Layout, values: Floats, skip: float, relative_rows: Indices, work: Floats) -> int:
    """Right-looking: finish a panel, then subtract L2 L2' from the later ones. Returns the failed column, or -1."""
    for panel in range(len(layout.height)):
        start = layout.value_start[panel]
        height = layout.height[panel]
        width = layout.first_column[panel + 1] - layout.first_column[panel]
        failed = _factorise_panel(values, start, height, width, skip)
        if failed >= 0:
            return layout.first_column[panel] + failed
        row = width
        while row < height:
            strip = strip_from(layout, panel, row, relative_rows)
            _update_target(values, start, height, width, strip, relative_rows, work)
            row += strip.columns
    return -1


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
            pivot = _SKIPPED_PIVOT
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
        corner = at(values, strip.target_start + relative[0] * (strip.target_height + 1))
        gemm(PLAIN, TRANSPOSED, m, n, width, -1, a, height, a, height, 1, corner, strip.target_height)
    else:
        gemm(PLAIN, TRANSPOSED, m, n, width, 1, a, height, a, height, 0, at(work, 0), m)
        for j in range(n):
            target_column = at(values, strip.target_start + relative[j] * strip.target_height)
            product = at(work, j * m)
            for i in range(j, m):
                target_column[relative[i]] -= product[i]


@kernel
def _forward(layout: Layout, values: Floats, x: Floats, work: Floats) -> None:
    """Overwrite X (equations by right-hand sides) with L^-1 X. It is row-major, so BLAS sees its transpose."""
    sides = x.shape[1]
    for panel in range(len(layout.height)):
        start = layout.value_start[panel]
        height = layout.height[panel]
        first_column = layout.first_column[panel]
        width = layout.first_column[panel + 1] - first_column
        rows = at(layout.rows, layout.row_start[panel])
        if height * width * sides < SMALL_PRODUCT:
            for j in range(width):
                column = at(values, start + j * height)
                known = at(x, (first_column + j) * sides)
                for side in range(sides):
                    known[side] /= column[j]
                for i in range(j + 1, height):
                    unknown = at(x, rows[i] * sides)
                    for side in range(sides):
                        unknown[side] -= column[i] * known[side]
            continue
        l1 = at(values, start)
        l2 = at(values, start + width)
        below = height - width
        known = at(x, first_column * sides)
        trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, sides, width, 1, l1, height, known, sides)
        gemm(PLAIN, TRANSPOSED, sides, below, width, 1, known, sides, l2, height, 0, at(work, 0), sides)
        for i in range(below):
            for side in range(sides):
                x[rows[width + i], side] -= work[i, side]


@kernel
def _backward(layout: Layout, values: Floats, x: Floats, work: Floats) -> None:
    """Overwrite X with L^-T X, from the last panel to the first."""
    sides = x.shape[1]
    for panel in range(len(layout.height) - 1, -1, -1):
        start = layout.value_start[panel]
        height = layout.height[panel]
        first_column = layout.first_column[panel]
        width = layout.first_column[panel + 1] - first_column
        rows = at(layout.rows, layout.row_start[panel])
        if height * width * sides < SMALL_PRODUCT:
            for j in range(width - 1, -1, -1):
                column = at(values, start + j * height)
                unknown = at(x, (first_column + j) * sides)
                for i in range(j + 1, height):
                    known = at(x, rows[i] * sides)
                    for side in range(sides):
                        unknown[side] -= column[i] * known[side]
                for side in range(sides):
                    unknown[side] /= column[j]
            continue
        l1 = at(values, start)
        l2 = at(values, start + width)
        below = height - width
        unknown = at(x, first_column * sides)
        for i in range(below):
            for side in range(sides):
                work[i, side] = x[rows[width + i], side]
        gemm(PLAIN, PLAIN, sides, width, below, -1, at(work, 0), sides, l2, height, 1, unknown, sides)
        trsm(RIGHT, LOWER, PLAIN, PLAIN, sides, width, 1, l1, height, unknown, sides)
