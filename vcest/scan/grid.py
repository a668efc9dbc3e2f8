"""Grid searches for V = q Z Z' + g D + e I, for many responses at once. They give starting values, and screen.

The scale e is profiled out, so a grid is one of ratios to it. ``y`` is rows by responses, ``d`` is D's diagonal, and
log-likelihoods lack their constant.
"""

from typing import NamedTuple

import numpy as np

from vcest.runtime.arrays import Floats

_STEPS = 48  # of q / e beside 0, evenly in its logarithm


class Peaks(NamedTuple):
    """The best point for each response."""

    log_likelihood: Floats
    variance: Floats
    residual: Floats


def weighted_squares(d: Floats, y: Floats, ratios: Floats) -> Floats:
    """y' (ratio D + I)^-1 y, as ratios by responses."""
    return (1 / (np.outer(ratios, d) + 1)) @ (y * y)


def best_on_grid(
    z: Floats, d: Floats, y: Floats, residual_df: int, ratios: Floats, totals: Floats
) -> tuple[Floats, Floats]:
    """Each response's best log-likelihood over these g / e and a grid of q / e, and its q, g and e there as a column.

    For each ratio one small eigendecomposition serves all responses. ``totals`` is ``weighted_squares`` at the ratios.
    """
    best = np.full(y.shape[1], -np.inf)
    variances = np.zeros((3, y.shape[1]))
    for ratio, total in zip(ratios, totals):
        weights = 1 / (ratio * d + 1)
        weighted_z = z * weights[:, None]
        values, vectors = np.linalg.eigh(z.T @ weighted_z)
        projections = (weighted_z @ vectors).T.astype(y.dtype) @ y
        peaks = best_along_variance(values, projections**2, total, residual_df)
        log_likelihoods = peaks.log_likelihood + np.log(weights).sum() / 2
        is_better = log_likelihoods > best
        best[is_better] = log_likelihoods[is_better]
        variances[:, is_better] = np.array([peaks.variance, ratio * peaks.residual, peaks.residual])[:, is_better]
    return best, variances


def best_along_variance(values: Floats, squares: Floats, totals: Floats, residual_df: int) -> Peaks:
    """For V = q Z Z' + e I with orthogonal Z'Z = diag(values), ``squares`` = (Z'y)^2 and ``totals`` = y'y.

    Along Z's largest axis, the grid runs from a fiftieth of the residual variance to far more than all of y'y.
    """
    ratios = np.append(0, np.geomspace(0.02, 50 * residual_df, _STEPS)) / max(values.max(initial=0), 1e-300)
    eigenvalues = 1 + np.outer(ratios, np.maximum(values, 0))  # of V / e
    quadratics = totals - (ratios[:, None] / eigenvalues) @ squares
    residuals = np.maximum(quadratics, 1e-10 * totals) / residual_df
    log_likelihoods = -(residual_df * (np.log(residuals) + 1) + np.log(eigenvalues).sum(1)[:, None]) / 2
    peak = log_likelihoods.argmax(0)
    responses = np.arange(len(totals))
    residual = residuals[peak, responses]
    return Peaks(log_likelihoods[peak, responses], ratios[peak] * residual, residual)
