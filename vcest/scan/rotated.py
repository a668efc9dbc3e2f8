"""Scanning with at most one background variance, on records that are rotated once.

The rotation takes out the weights and the fixed effects, and makes the background's Z K Z' a diagonal D. What is left
is V = q Z Z' + g D + e I, which ``low_rank`` fits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, qr

from vcest.engines.base import log_likelihood
from vcest.engines.gls import fixed_design
from vcest.linalg import tiles
from vcest.linalg.dense import eigenpairs
from vcest.model.model import Model
from vcest.model.scales import require_variation
from vcest.params.schema.methods import Reml
from vcest.reml.optimiser import AI_ITERATIONS
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.blas_threads import LARGEST_THREADED, lapack_threads
from vcest.runtime.cost import Cost, arithmetic
from vcest.scan.fitter import Estimate, Fitter, Replicates
from vcest.scan.grid import best_along_variance, best_on_grid, weighted_squares
from vcest.scan.low_rank import BACKGROUND, QTL, RESIDUAL, TOLERANCE, Optimum, Problem, principal_axes

_REPLICATE_TOLERANCE = 1e-6  # a threshold needs fewer digits than an estimate
_NO_GAIN = 1e-6  # in log-likelihood
_ZERO_EIGENVALUE = 1e-12  # of the largest


@dataclass(frozen=True)
class _Rotation:
    """From the records to coordinates that the fixed effects do not reach.

    With a background, the columns of ``basis`` are the n - p error contrasts on which it is diagonal. Without one they
    are X's orthonormal columns, which are projected out; then there are n coordinates, of rank n - p.
    """

    has_background: bool
    root_weights: Floats  # as one column
    basis: Floats
    d: Floats  # D's diagonal
    constant: float  # what the rotation takes from the log-likelihood

    @classmethod
    def of(cls, model: Model) -> "_Rotation":
        """For a model that ``RotatedFitter`` applies to."""
        require_variation(model)
        root_weights = np.sqrt(model.residual.weights(0))[:, None]
        x = fixed_design(model) * root_weights
        records, p = x.shape
        if p:
            basis, triangle = qr(x, mode="full" if model.random else "economic")
            log_xtx = 2 * np.log(np.abs(triangle.diagonal())).sum()
        else:
            basis = np.eye(records) if model.random else x
            log_xtx = 0.0
        constant = log_likelihood(model.residual_df, log_xtx - 2 * np.log(root_weights).sum(), 0)
        if not model.random:
            return cls(False, root_weights, basis, np.zeros(records), constant)

        (effect,) = model.random
        contrasts = basis[:, p:]
        with journal.phase("rotating"):
            on_levels = effect.zt_times((contrasts * root_weights)[:, None])[effect.recorded, 0]
            k = effect.relationship.block(effect.recorded)
            d, vectors = _eigenpairs(tiles.product(tiles.product(on_levels.T, k), on_levels))
        d = np.where(d > _ZERO_EIGENVALUE * d.max(), d, 0)
        return cls(True, root_weights, tiles.product(contrasts, vectors), d, constant)

    def without_fixed(self, values: Floats) -> Floats:
        """For a rotation without a background: the residuals of these columns on X."""
        return values - self.basis @ (self.basis.T @ values)

    def apply(self, values: Floats) -> Floats:
        """Rotate records by columns. If the fixed effects span them all, only rounding is left, and no column."""
        weighted = values * self.root_weights
        rotated = tiles.product(self.basis.T, weighted) if self.has_background else self.without_fixed(weighted)
        if np.vdot(rotated, rotated) > 1e-20 * np.vdot(weighted, weighted):
            return rotated
        return rotated[:, :0]


def _eigenpairs(matrix: Floats) -> tuple[Floats, Floats]:
    """Replicates are drawn along the eigenvectors, whose signs depend on the triangle that LAPACK works in.

    ``eigenpairs`` takes the upper one. The lower is taken wherever that is safe, so that a seed keeps its thresholds.
    """
    if len(matrix) <= LARGEST_THREADED:
        with lapack_threads(len(matrix)):
            return eigh(matrix, overwrite_a=True, driver="evd")
    return eigenpairs(matrix)


class _Response:
    """One rotated y, real or simulated, with its null model."""

    def __init__(self, model: Model, settings: Reml, rotation: _Rotation, y: Floats) -> None:
        self._rotation = rotation
        self._y = y
        self._residual_df = model.residual_df
        self._limit = settings.max_iterations or AI_ITERATIONS
        self.null = self._fit_diagonal(y, rotation.d)

    def _fit_diagonal(self, y: Floats, d: Floats) -> Optimum:
        """V = g D + e I, from the best point of a grid, since the likelihood may have more than one maximum."""
        best = best_along_variance(d, (d * y * y)[:, None], np.array([y @ y]), self._residual_df)
        problem = Problem(y, np.empty((len(y), 0)), d, self._residual_df - len(y))
        return problem.maximise(np.array([0, best.variance[0], best.residual[0]]), self._limit)

    def _fit_with_background(self, z: Floats, tolerance: float) -> Optimum:
        """From the best QTL variance on a grid, at the null model's g / e."""
        d = self._rotation.d
        y = self._y[:, None]
        ratios = self.null.variances[[BACKGROUND]] / self.null.variances[RESIDUAL]
        _, variances = best_on_grid(z, d, y, len(y), ratios, weighted_squares(d, y, ratios))
        start = variances[:, 0] if variances[QTL, 0] else self.null.variances
        return Problem(self._y, z, d).maximise(start, self._limit, tolerance)

    def _fit_without_background(self, z: Floats) -> Optimum:
        """Z's own axes make the problem diagonal, with one more row for all of y that lies outside Z's span."""
        y = self._y
        values, vectors = principal_axes(z)
        keep = values > _ZERO_EIGENVALUE * values[-1]
        inside = (y @ z @ vectors)[keep] / np.sqrt(values[keep])
        outside = np.sqrt(max(y @ y - inside @ inside, 0))
        optimum = self._fit_diagonal(np.append(inside, outside), np.append(values[keep], 0))
        return replace(optimum, variances=optimum.variances[[BACKGROUND, QTL, RESIDUAL]])  # D stood for the QTL

    def fit(self, z: Floats, tolerance: float) -> Estimate:
        """With a position. One that has no variance gives exactly the null model's values."""
        if not z.size:
            return self.estimate(self.null)
        if self._rotation.has_background:
            optimum = self._fit_with_background(z, tolerance)
        else:
            optimum = self._fit_without_background(z)
        if not optimum.variances[QTL] and optimum.log_likelihood < self.null.log_likelihood + _NO_GAIN:
            optimum = replace(self.null, converged=optimum.converged and self.null.converged)
        return self.estimate(optimum)

    def estimate(self, optimum: Optimum) -> Estimate:
        qtl, background, residual = optimum.variances
        if not self._rotation.has_background:
            background = np.nan
        return Estimate(qtl, residual, background, optimum.log_likelihood + self._rotation.constant, optimum.converged)


class RotatedFitter(Fitter):
    """A position of rank k costs one product with the rotation, and then about n k^2 for each iterate."""

    @staticmethod
    def applies(model: Model) -> bool:
        """Whether the null model estimates one residual variance, and at most one other."""
        if not all(matrix.settings.estimate and matrix.free.all() for matrix in model.matrices):
            return False
        return sum(effect.width for effect in model.random) <= 1 and not model.residual.kronecker_obstacle()

    def cost(self, columns: int, replicates: int) -> Cost:
        """For factors with so many columns in all."""
        n = self.model.observations.count
        flops = columns * n * (30 * replicates + 2000)
        peak = 3 * n * replicates
        if replicates:
            peak += n * columns  # the factors are kept
        if self.model.random:
            flops += 12 * n**3 + 2 * columns * n * n
            peak += 4 * n * n
        return arithmetic(flops, peak)

    @cached_property
    def _rotation(self) -> _Rotation:
        return _Rotation.of(self.model)

    @cached_property
    def _data(self) -> _Response:
        return _Response(self.model, self.settings, self._rotation, self.prepare(self.model.observations.y)[:, 0])

    def prepare(self, z: Floats) -> Floats:
        return self._rotation.apply(z)

    def fit_null(self) -> Estimate:
        return self._data.estimate(self._data.null)

    def fit(self, z: Floats) -> Estimate:
        return self._data.fit(z, TOLERANCE)

    def simulate(self, count: int, rng: np.random.Generator) -> Replicates:
        rotation = self._rotation
        _, background, residual = self._data.null.variances
        y = np.sqrt(background * rotation.d + residual)[:, None] * rng.normal(size=(count, len(rotation.d))).T
        if not rotation.has_background:
            y = rotation.without_fixed(y)
        return _RotatedReplicates(self.model, self.settings, rotation, np.asfortranarray(y))


class _RotatedReplicates(Replicates):
    """``y`` is rotated, with a contiguous column for each replicate. Screening searches a grid for all at once."""

    screening_error = 0.4

    def __init__(self, model: Model, settings: Reml, rotation: _Rotation, y: Floats) -> None:
        self._rotation = rotation
        self._residual_df = model.residual_df
        self._responses = [_Response(model, settings, rotation, column) for column in y.T]
        self._ratios = _background_grid(rotation.d, np.array([response.null.variances for response in self._responses]))
        # Screening is rough anyway, so it runs in single precision, on a scale that is safe there.
        self._unit = np.sqrt(np.mean(y**2))
        self._single_y = (y / self._unit).astype(np.float32)
        self._totals = weighted_squares(rotation.d, y / self._unit, self._ratios)

    def nulls(self) -> list[Estimate]:
        return [response.estimate(response.null) for response in self._responses]

    def fit(self, z: Floats, replicate: int) -> Estimate:
        return self._responses[replicate].fit(z, _REPLICATE_TOLERANCE)

    def screen(self, z: Floats) -> tuple[Floats, int]:
        scaled = z / (np.abs(z).max(initial=0) or 1)
        best, _ = best_on_grid(scaled, self._rotation.d, self._single_y, self._residual_df, self._ratios, self._totals)
        return best + self._rotation.constant - self._residual_df * np.log(self._unit), 0


def _background_grid(d: Floats, null_variances: Floats) -> Floats:
    """Values of g / e that span the replicates' own, and lower ones: a QTL takes from the background.

    They are even in the background's share of the variance, about 0.7 of its standard deviation apart.
    """
    if not d.any():
        return np.zeros(1)
    background = null_variances[:, BACKGROUND] * d.mean()
    shares = background / (background + null_variances[:, RESIDUAL])
    deviation = max(shares.std(), 0.01)
    low = max(shares.min() - 2 * deviation, 0)
    high = min(shares.max() + deviation, 1 - 1e-6)
    intervals = int(np.clip((high - low) / (0.7 * deviation), 4, 24))
    grid = np.linspace(low, high, intervals + 1)
    return grid / (1 - grid) / d.mean()
