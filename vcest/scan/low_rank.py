"""AI-REML for V = q Z Z' + g diag(d) + e I by Woodbury's identity (Mishchenko, Holmgren and Ronnegard 2008).

Nothing of the size of V is formed: an iterate costs two products with Z. The fixed effects are already projected
out. An active set holds q and g at exactly zero where that is the optimum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from vcest.runtime.arrays import Array

QTL, BACKGROUND, RESIDUAL = range(3)
TOLERANCE = 1e-10  # on the gain that a step promises


@dataclass(frozen=True)
class Optimum:
    variances: Array  # q, g and e
    log_likelihood: float
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Problem:
    """Beyond its rows there are ``empty`` more in which y, Z and d are all zero."""

    y: Array
    z: Array
    d: Array
    empty: int = 0

    def derivatives(self, x: Array) -> tuple[float, Array, Array]:
        """The log-likelihood less its constant, the score, and the information."""
        (q, g, e), z, d, k = x, self.z, self.d, self.z.shape[1]
        weight = 1 / (g * d + e)
        determinant, diagonal, trace = self.empty * np.log(e) - np.log(weight).sum(), weight, 0.0
        f = np.zeros((3, len(d)))
        if k:
            weighed = z * np.sqrt(weight)[:, None]
            inner = weighed.T @ weighed
            factor = lapack.dpotrf(np.eye(k) + q * inner, lower=True)[0]
            half = lapack.dtrtri(factor, lower=True)[0]
            through, explained = blas.dtrmm(1.0, half, weighed.T, lower=True, overwrite_b=True).T, half @ inner @ half.T
            through *= np.sqrt(weight)[:, None]
            determinant += 2 * np.log(factor.diagonal()).sum()
            diagonal, trace = weight - q * np.einsum("ij,ij->i", through, through), explained.trace()
            f[RESIDUAL] = weight * self.y - q * (through @ (self.y @ through))
            f[QTL] = z @ (f[RESIDUAL] @ z)
            expected = np.vdot(explained, explained)
        else:
            f[RESIDUAL] = weight * self.y
        f[BACKGROUND] = d * f[RESIDUAL]
        information = f * weight @ f.T
        if k:
            information -= q * (f @ through) @ (f @ through).T
        else:
            expected = np.vdot(d * weight, d * weight)
        # With few columns the average is a poor guide to the observed information, which is cheap for one variance.
        own = QTL if k else BACKGROUND
        information[own, own] = max(2 * information[own, own] - expected, 0.5 * information[own, own])
        score = f @ f[RESIDUAL] - (trace, diagonal @ d, diagonal.sum() + self.empty / e)
        return -(determinant + self.y @ f[RESIDUAL]) / 2, score / 2, information / 2

    def maximise(self, start: Array, limit: int = 200, tolerance: float = TOLERANCE) -> Optimum:
        lowest = np.array([0, 0, 1e-8 * (self.y @ self.y) / (len(self.y) + self.empty)])
        present = np.array([self.z.shape[1] > 0, self.d.any(), True])
        x = np.maximum(start * present, lowest)
        value, score, information = self.derivatives(x)
        for iteration in range(limit):
            step = _bounded_step(score, information, np.maximum(lowest, [0, 0, 0.1 * x[RESIDUAL]]) - x, present)
            promised = float(score @ step)
            if promised < tolerance:
                return Optimum(x, value, iteration, True)
            for length in 0.4 ** np.arange(25):
                trial = np.maximum(x + length * step, lowest)
                found = self.derivatives(trial)
                if found[0] >= value + 0.1 * length * promised - 1e-13 * abs(value):
                    break
            else:
                return Optimum(x, value, iteration, promised < 1e-6)
            x, (value, score, information) = trial, found
        return Optimum(x, value, limit, False)


def _bounded_step(score: Array, information: Array, least: Array, present: Array) -> Array:
    """The best step that is at least ``least``, by coordinate ascent. Three variables need few rounds."""
    h, g, low, step = information.tolist(), score.tolist(), least.tolist(), [0.0] * 3
    free = [i for i in range(3) if present[i]]
    for _ in range(30):
        for i in free:
            pull = g[i] - h[i][0] * step[0] - h[i][1] * step[1] - h[i][2] * step[2]
            step[i] = max(step[i] + pull / (h[i][i] + 1e-300), low[i])
    # The ascent has found which bounds hold; the others' step is then solved for outright.
    loose, result = [i for i in free if step[i] > low[i]], np.array(step)
    if loose:
        _, rest, failed = lapack.dposv(information[loose][:, loose], (score - information @ result)[loose])
        if not failed and (result[loose] + rest >= least[loose]).all():
            result[loose] += rest
    return result


def weighted_squares(d: Array, y: Array, ratios: Array) -> Array:
    return (1 / (np.outer(ratios, d) + 1)) @ (y * y)


def on_grid(z: Array, d: Array, y: Array, rows: int, ratios: Array, totals: Array) -> tuple[Array, Array]:
    """Each column of y's best log-likelihood over these g / e and a grid of q / e, and the variances there.

    The scale is profiled out, and for each ratio one small eigendecomposition serves all columns. ``totals`` is
    ``weighted_squares`` at these ratios.
    """
    best, variances = np.full(y.shape[1], -np.inf), np.zeros((3, y.shape[1]))
    for ratio, total in zip(ratios, totals):
        weight = 1 / (ratio * d + 1)
        weighed = z * weight[:, None]
        values, vectors = np.linalg.eigh(z.T @ weighed)
        determinant = -np.log(weight).sum()
        found, q, e = along_variance(values, ((weighed @ vectors).T.astype(y.dtype) @ y) ** 2, total, rows)
        better = found - determinant / 2 > best
        best[better], variances[:, better] = found[better] - determinant / 2, np.array([q, ratio * e, e])[:, better]
    return best, variances


def along_variance(values: Array, squares: Array, totals: Array, rows: int) -> tuple[Array, Array, Array]:
    """For V = q Z Z' + e I with orthogonal Z'Z = diag(values), ``squares`` = (Z'y)^2 and ``totals`` = y'y."""
    grid = np.append(0, np.geomspace(0.02, 50 * rows, 48)) / max(values.max(initial=0), 1e-300)
    grown = 1 + np.outer(grid, np.maximum(values, 0))
    scale = np.maximum(totals - (grid[:, None] / grown) @ squares, 1e-10 * totals) / rows
    found = -(rows * (np.log(scale) + 1) + np.log(grown).sum(1)[:, None]) / 2
    peak, columns = found.argmax(0), np.arange(len(totals))
    return found[peak, columns], grid[peak] * scale[peak, columns], scale[peak, columns]
