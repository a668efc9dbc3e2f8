"""Reducing a symmetric matrix to a band by orthogonal transformations, and the inverse on a band.

This is the first stage of a two-stage eigendecomposition (Bischof, Lang and Sun 2000). It is all matrix
products, and so several times faster than the whole. Wherever only solves, determinants and traces
with a K + b I are wanted, the band serves as well as the eigenvalues.

Bands are stored as LAPACK's lower form: ``band[d, j]`` is the entry at row j + d and column j.
"""

import numpy as np
from scipy.linalg import blas, lapack

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.linalg import tiles
from vcest.runtime.arrays import Floats
from vcest.runtime.blas_threads import one_blas_thread


class BandReduction:
    """K = Q B Q' for a band B with ``width`` diagonals below the main one.

    Q is a product of block reflectors I - V T V', one for each panel of ``width`` columns. K (in C order) is
    overwritten with the Householder vectors V. It is symmetric, so its rows serve as LAPACK's columns.
    """

    def __init__(self, matrix: Floats, width: int) -> None:
        size = len(matrix)
        self._matrix = matrix
        self._width = width
        self._triangles: list[Floats] = []  # each panel's T
        with one_blas_thread():
            for start in range(0, size - width - 1, width):
                self._reduce_panel(start)
        self.band = np.zeros((min(width, size - 1) + 1, size), order="F")
        for distance in range(len(self.band)):
            self.band[distance, : size - distance] = matrix.diagonal(distance)

    def _reduce_panel(self, start: int) -> None:
        """Clear a panel below the band by QR, and apply its reflector to both sides of the trailing matrix A.

        That is A -= V W' + W V', with W = A V T - V (T' V' A V T) / 2.
        """
        below = start + self._width
        panel = np.asfortranarray(self._matrix[start:below, below:].T)
        panel, triangle, _ = lapack.dgeqrt(min(panel.shape), panel, overwrite_a=True)
        self._matrix[start:below, below:] = panel.T
        triangle = np.triu(triangle)
        self._triangles.append(triangle)

        trailing = self._matrix[below:, below:].T
        v = np.asfortranarray(np.vstack(self._householder_parts(start)))
        vt = blas.dgemm(1.0, v, triangle)
        avt = tiles.multiply_symmetric(trailing, vt)
        inner = blas.dgemm(1.0, vt, avt, trans_a=True)
        w = blas.dgemm(-0.5, v, inner, 1.0, avt, overwrite_c=True)
        tiles.add_cross_products(trailing, v, w, -1.0)

    def _householder_parts(self, start: int) -> tuple[Floats, Floats]:
        """V for the panel that begins at this column: its unit lower triangle, and a view of the rows beneath that."""
        below = start + self._width
        count = min(self._width, len(self._matrix) - below)
        head, tail = np.vsplit(self._matrix[start : start + count, below:].T, [count])
        return np.tril(head, -1) + np.eye(count), tail

    def rotate(self, x: Floats, back: bool = False) -> Floats:
        """Q'X, or with ``back`` Q X."""
        rotated = np.array(x, float)
        panels = range(len(self._triangles))
        for panel in reversed(panels) if back else panels:
            head, tail = self._householder_parts(panel * self._width)
            triangle = self._triangles[panel] if back else self._triangles[panel].T
            on_head, on_tail = np.vsplit(rotated[(panel + 1) * self._width :], [len(head)])
            amounts = triangle @ (head.T @ on_head + tiles.product(tail.T, on_tail))
            on_head -= head @ amounts
            on_tail -= tiles.product(tail, amounts)
        return rotated


def band_multiply(band: Floats, x: Floats) -> Floats:
    """B x for one vector."""
    return blas.dsbmv(len(band) - 1, 1.0, band, x, lower=True)


def band_inverse(factor: Floats) -> Floats:
    """The band of (L L')^-1, from the band of L."""
    inverse = np.zeros(factor.shape, order="F")
    _invert(factor.T, inverse.T)
    return inverse


@kernel
def _invert(factor: Floats, inverse: Floats) -> None:
    """Takahashi's recurrence for Z = (L L')^-1, from the last column. Each row of the arrays is a column of a band.

    With l the part of column j below its pivot p, Z21 = -Z22 l / p and Z[j, j] = (1 / p - Z21'l) / p.
    """
    size, width = factor.shape
    for j in range(size - 1, -1, -1):
        count = min(width, size - j)
        column = at(factor, j * width)
        inverse_column = at(inverse, j * width)
        for k in range(1, count):
            # Column j + k of Z serves as a column of Z22 and, by symmetry, as a row.
            later_column = at(inverse, (j + k) * width)
            column_from_k = at(factor, j * width + k)
            inverse_from_k = at(inverse, j * width + k)
            multiplier = column[k]
            total = later_column[0] * multiplier
            for i in range(1, count - k):
                inverse_from_k[i] -= later_column[i] * multiplier
                total += later_column[i] * column_from_k[i]
            inverse_column[k] -= total
        total = 0.0
        for i in range(1, count):
            inverse_column[i] /= column[0]
            total += inverse_column[i] * column[i]
        inverse_column[0] = (1 / column[0] - total) / column[0]
