"""Reducing a symmetric matrix to a band by orthogonal transformations, and the inverse on a band.

This is the first stage of a two-stage eigendecomposition (Bischof, Lang and Sun 2000). It is all matrix
products, and so several times faster than the whole. Wherever only solves, determinants and traces
with a K + b I are wanted, the band serves as well as the eigenvalues.

Bands are stored as LAPACK's lower form: ``band[d, j]`` is the entry at row j + d and column j.
"""

import numpy as np
from scipy.linalg import blas, lapack

from vcest.linalg.blas import LEFT, LOWER, NO, symm, syr2k
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel


class BandReduction:
    """K = Q B Q'. K is overwritten with the reflectors that make up Q."""

    def __init__(self, matrix: Array, width: int) -> None:
        n = len(matrix)
        self._matrix, self._width, self._triangles = matrix, width, list[Array]()
        self.band = np.zeros((min(width, n - 1) + 1, n), order="F")
        # The matrix is symmetric, so its rows serve as LAPACK's columns.
        for start in range(0, n - width - 1, width):
            below = start + width
            panel = np.asfortranarray(matrix[start:below, below:].T)
            panel, triangle, _ = lapack.dgeqrt(min(panel.shape), panel, overwrite_a=True)
            matrix[start:below, below:] = panel.T
            self._triangles.append(np.triu(triangle))
            v = self._reflectors(start)
            vt, w = blas.dgemm(1.0, v, self._triangles[-1]), np.empty(v.shape, order="F")
            _multiply(matrix, below, vt.T, w.T)
            w = blas.dgemm(-0.5, v, blas.dgemm(1.0, vt, w, trans_a=True), 1.0, w, overwrite_c=True)
            _update(matrix, below, v.T, w.T)
        for d in range(len(self.band)):
            self.band[d, : n - d] = matrix.diagonal(d)

    def _reflectors(self, start: int) -> Array:
        below = start + self._width
        count = min(self._width, len(self._matrix) - below)
        v = np.array(self._matrix[start : start + count, below:].T, order="F")
        v[:count] = np.tril(v[:count], -1) + np.eye(count)
        return v

    def rotate(self, x: Array, back: bool = False) -> Array:
        """Q'X, or with ``back`` Q X."""
        x, steps = np.array(x, float), list(enumerate(self._triangles))
        for number, triangle in reversed(steps) if back else steps:
            v, part = self._reflectors(number * self._width), x[(number + 1) * self._width :]
            part -= v @ ((triangle if back else triangle.T) @ (v.T @ part))
        return x


@kernel
def _multiply(matrix: Array, corner: int, x: Array, product: Array) -> None:
    n, (k, m) = len(matrix), x.shape
    symm(LEFT, LOWER, m, k, 1, at(matrix, corner * (n + 1)), n, at(x, 0), m, 0, at(product, 0), m)


@kernel
def _update(matrix: Array, corner: int, v: Array, w: Array) -> None:
    n, (k, m) = len(matrix), v.shape
    syr2k(LOWER, NO, m, k, -1, at(v, 0), m, at(w, 0), m, 1, at(matrix, corner * (n + 1)), n)


def band_multiply(band: Array, x: Array) -> Array:
    """B x for one vector."""
    return blas.dsbmv(len(band) - 1, 1.0, band, x, lower=True)


def band_inverse(factor: Array) -> Array:
    """The band of (L L')^-1, from the band of L."""
    inverse = np.zeros(factor.shape, order="F")
    _invert(factor.T, inverse.T)
    return inverse


@kernel
def _invert(factor: Array, inverse: Array) -> None:
    """Takahashi's recurrence, from the last column."""
    n, width = factor.shape
    for j in range(n - 1, -1, -1):
        count, column, z = min(width, n - j), at(factor, j * width), at(inverse, j * width)
        for k in range(1, count):
            later, rest, into = at(inverse, (j + k) * width), at(factor, j * width + k), at(inverse, j * width + k)
            share, total = column[k], later[0] * column[k]
            for i in range(1, count - k):
                into[i] -= later[i] * share
                total += later[i] * rest[i]
            z[k] -= total
        total = 0.0
        for i in range(1, count):
            z[i] /= column[0]
            total += z[i] * column[i]
        z[0] = (1 / column[0] - total) / column[0]
