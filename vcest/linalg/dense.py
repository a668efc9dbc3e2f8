"""Dense symmetric matrices, handled in place where they may be large."""

import numpy as np
from scipy.linalg import lapack

from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.runtime.arrays import Array, spans


def mirror(matrix: Array) -> Array:
    """Copy the lower triangle onto the upper."""
    for span in spans(len(matrix), 128):
        corner = matrix[span, span]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        for earlier in spans(span.start, 512):
            matrix[earlier, span] = matrix[span, earlier].T
    return matrix


def invert(matrix: Array, least_pivot: float = 0.0) -> tuple[Array, float]:
    """The inverse and the log-determinant of a positive definite matrix, which is overwritten.

    A row that keeps no more than ``least_pivot`` of its diagonal, given the earlier rows, is refused.
    """
    if not len(matrix):
        return matrix, 0.0
    diagonal = matrix.diagonal().copy()
    factor, failed = lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
    pivots = factor.diagonal() ** 2
    weak = np.flatnonzero(pivots[: failed or None] <= least_pivot * diagonal[: failed or None])
    if failed or len(weak):
        raise NotPositiveDefiniteError(int(weak[0]) if len(weak) else failed - 1)
    inverse, _ = lapack.dpotri(factor, overwrite_c=True)
    return mirror(inverse.T), float(np.log(pivots).sum())


def pivoted_root(matrix: Array) -> tuple[Array, Array]:
    """L (n by rank) and an order with ``matrix[order][:, order] = L L'``, for a semi-definite matrix.

    The matrix is overwritten. The factorisation stops where the largest remaining diagonal is rounding error.
    """
    rounding = 100 * len(matrix) * np.finfo(float).eps * matrix.diagonal().max()
    factor, order, rank, _ = lapack.dpstrf(matrix.T, tol=rounding, lower=True, overwrite_a=True)
    root = factor[:, :rank]
    for column in range(1, rank):
        root[:column, column] = 0
    return root, order - 1


def correlation_spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The standard deviations of a small covariance matrix, and the eigenpairs of its correlations."""
    deviations = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return deviations, values, vectors
