"""AI-REML for V = q Z Z' + g diag(d) + e I by Woodbury's identity (Mishchenko, Holmgren and Ronnegard 2008).

Nothing of the size of V is formed: an iterate costs two products with Z. The fixed effects are already projected
out. An active set holds q and g at exactly zero where that is the optimum. A scan's threads go over the positions and
hold BLAS to one, so BLAS is safe here at any rank.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from vcest.linalg import tiles
from vcest.linalg.dense import eigenpairs
from vcest.reml.optimiser import AI_ITERATIONS
from vcest.runtime.arrays import Floats, Mask

QTL, BACKGROUND, RESIDUAL = range(3)
"""The places of q, g and e among the variances."""

TOLERANCE = 1e-10
"""On the gain in log-likelihood that a step promises."""

_LENGTHS = 0.4 ** np.arange(25)  # of a step, as they are tried
_ASCENT_ROUNDS = 30  # three variables need few


@dataclass(frozen=True)
class Optimum:
    """The end of an iteration. The log-likelihood lacks its constant."""

    variances: Floats
    log_likelihood: float
    converged: bool


class LocalModel(NamedTuple):
    """The log-likelihood less its constant, with its derivatives by q, g and e."""

    log_likelihood: float
    score: Floats
    information: Floats


class _Woodbury(NamedTuple):
    """V^-1 = W - q B B', where W is the inverse of V's diagonal part."""

    b: Floats
    log_determinant: float  # log |V W|
    zt_p_z: Floats  # a matrix with the eigenvalues of Z'V^-1 Z


@dataclass(frozen=True)
class Problem:
    """Beyond its rows there are ``empty`` more in which y, Z and d are all zero.

    ``empty`` is negative if the rows hold projections, and so are more than the degrees of freedom.
    """

    y: Floats
    z: Floats
    d: Floats
    empty: int = 0

    def _woodbury(self, q: float, weights: Floats) -> _Woodbury:
        """B = W Z L^-T, with L L' = I + q Z'W Z."""
        root_weights = np.sqrt(weights)[:, None]
        weighted = self.z * root_weights
        zt_w_z = weighted.T @ weighted
        factor = lapack.dpotrf(np.eye(len(zt_w_z)) + q * zt_w_z, lower=True)[0]
        inverse_factor = lapack.dtrtri(factor, lower=True)[0]
        b = blas.dtrmm(1.0, inverse_factor, weighted.T, lower=True, overwrite_b=True).T
        b *= root_weights
        return _Woodbury(b, 2 * np.log(factor.diagonal()).sum(), inverse_factor @ zt_w_z @ inverse_factor.T)

    def derivatives(self, variances: Floats) -> LocalModel:
        """With the average information, except for the variance that is of most interest."""
        q, g, e = variances
        weights = 1 / (g * self.d + e)
        log_determinant = self.empty * np.log(e) - np.log(weights).sum()
        py = weights * self.y
        variates = np.zeros((3, len(py)))  # dV P y
        traces = np.zeros(3)  # tr(P dV)
        p_diagonal = weights
        has_qtl = self.z.shape[1] > 0
        if has_qtl:
            b, log_ratio, zt_p_z = self._woodbury(q, weights)
            log_determinant += log_ratio
            py -= q * (b @ (self.y @ b))
            p_diagonal = weights - q * np.einsum("ij,ij->i", b, b)
            variates[QTL] = self.z @ (py @ self.z)
            traces[QTL] = zt_p_z.trace()
        variates[BACKGROUND] = self.d * py
        variates[RESIDUAL] = py
        traces[BACKGROUND] = p_diagonal @ self.d
        traces[RESIDUAL] = p_diagonal.sum() + self.empty / e

        information = variates * weights @ variates.T
        if has_qtl:
            on_b = variates @ b
            information -= q * on_b @ on_b.T
            _use_observed(information, QTL, float(np.vdot(zt_p_z, zt_p_z)))
        else:
            _use_observed(information, BACKGROUND, float(np.vdot(self.d * weights, self.d * weights)))
        return LocalModel(-(log_determinant + self.y @ py) / 2, (variates @ py - traces) / 2, information / 2)

    def maximise(self, start: Floats, limit: int = AI_ITERATIONS, tolerance: float = TOLERANCE) -> Optimum:
        """Newton steps with Armijo's backtracking. A step leaves at least a tenth of the residual variance."""
        mean_square = (self.y @ self.y) / (len(self.y) + self.empty)
        floor = np.array([0, 0, 1e-8 * mean_square])
        is_present = np.array([self.z.shape[1] > 0, self.d.any(), True])
        variances = np.maximum(start * is_present, floor)
        here = self.derivatives(variances)
        for _ in range(limit):
            least = np.maximum(floor, [0, 0, 0.1 * variances[RESIDUAL]])
            step = _bounded_step(here.score, here.information, least - variances, is_present)
            promised = float(here.score @ step)
            if promised < tolerance:
                return Optimum(variances, here.log_likelihood, True)
            rounding = 1e-13 * abs(here.log_likelihood)
            for length in _LENGTHS:
                trial = np.maximum(variances + length * step, floor)
                there = self.derivatives(trial)
                if there.log_likelihood >= here.log_likelihood + 0.1 * length * promised - rounding:
                    break
            else:
                return Optimum(variances, here.log_likelihood, promised < 1e-6)
            variances = trial
            here = there
        return Optimum(variances, here.log_likelihood, False)


def _use_observed(information: Floats, variance: int, expected: float) -> None:
    """Put one variance's observed information, twice the average less the expected, in the place of its average.

    With few columns the average is a poor guide to it. At least half of the average is kept, to stay positive.
    """
    average = information[variance, variance]
    information[variance, variance] = max(2 * average - expected, 0.5 * average)


def _bounded_step(score: Floats, information: Floats, least: Floats, is_present: Mask) -> Floats:
    """The best step that is at least ``least``, by coordinate ascent. At this size lists are quicker than arrays."""
    rows = information.tolist()
    scores = score.tolist()
    bounds = least.tolist()
    present = [i for i in range(3) if is_present[i]]
    ascent = [0.0, 0.0, 0.0]
    for _ in range(_ASCENT_ROUNDS):
        for i in present:
            row = rows[i]
            remaining_score = scores[i] - row[0] * ascent[0] - row[1] * ascent[1] - row[2] * ascent[2]
            ascent[i] = max(ascent[i] + remaining_score / (row[i] + 1e-300), bounds[i])
    # The ascent has found which bounds hold; the others' step is then solved for outright.
    step = np.array(ascent)
    free = [i for i in present if ascent[i] > bounds[i]]
    if free:
        _, rest, failed = lapack.dposv(information[free][:, free], (score - information @ step)[free])
        if not failed and (step[free] + rest >= least[free]).all():
            step[free] += rest
    return step


def principal_axes(z: Floats) -> tuple[Floats, Floats]:
    """The ascending eigenvalues of Z'Z, and its eigenvectors."""
    if z.shape[1] <= tiles.LARGEST_UNTILED:
        return np.linalg.eigh(z.T @ z)  # unlike SciPy's, it lets the other positions' threads run meanwhile
    return eigenpairs(tiles.gram(z.T))
