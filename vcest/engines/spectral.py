"""The spectral engine for one trait: rotate the records once, so that an iterate is linear in their number.

An orthogonal Q turns the weighted Z K Z' into a narrow band B, beside a null space on which it is zero.
Then V = g B + e I. Of the null space only the few directions that X and y touch are kept; the rest
add a count to the determinant and the traces. Several traits come here through the canonical engine.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr

from vcest.engines.base import (
    SAMPLE_TOLERANCE,
    Engine,
    Evaluation,
    Task,
    Traces,
    Workload,
    log_likelihood,
    random_groups_obstacle,
)
from vcest.engines.gls import GeneralisedFit, all_solutions, fixed_design, fixed_influence, fixed_rank
from vcest.linalg import tiles
from vcest.linalg.band import BandReduction, band_inverse, band_multiply
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, places
from vcest.runtime.blas_threads import lapack_threads
from vcest.runtime.cost import Cost, arithmetic

_ITERATE_OVERHEAD = 2e8  # the flops that would take as long as an iterate's many small calls


def _band_width(order: int) -> int:
    """A wider band is reached sooner, and makes each iterate dearer."""
    if order < 2000:
        return 32
    return 64 if order < 6000 else 128


class _Rotation:
    """Maps the records to the coordinates of B and the null space, for values in the span of Z and ``spanned``.

    ``band`` is B in LAPACK's lower band storage, with zeros for the null directions that are kept.
    ``omitted`` counts the others.
    """

    def __init__(self, model: Model, spanned: Floats) -> None:
        (effect,) = model.random
        (term,) = effect.terms
        levels = effect.recorded
        weights = model.residual.weights(0)
        self.log_weights = float(np.log(weights).sum())
        self._root_weights = np.sqrt(weights)[:, None]

        # Z's columns are orthogonal already: scaled to length one, they are the first rotation.
        place = places(levels, len(effect.levels))[term.level]
        records = np.flatnonzero(place >= 0)
        columns = place[records]
        z = (self._root_weights * term.covariates())[records, 0]
        lengths = np.sqrt(np.bincount(columns, z * z, len(levels)))
        self._unit_z = sparse.csr_array((z / lengths[columns], (records, columns)), (len(place), len(levels)))

        # A K of low rank is reduced to its own range by a second one.
        self._range: Floats | None = None
        if effect.relationship.rank_bound < len(levels):
            scaled_root = effect.relationship.root(levels) * lengths[:, None]
            with lapack_threads(scaled_root.shape[1]):
                self._range, triangle = qr(scaled_root, mode="economic", overwrite_a=True)
            matrix = tiles.gram(triangle)
        else:
            matrix = effect.relationship.block(levels)
            matrix *= lengths
            matrix *= lengths[:, None]

        self._order = len(matrix)
        with journal.phase("rotating"):
            self._reduction = BandReduction(matrix, _band_width(self._order))
        self._null_basis = self._outside_range(self._root_weights * spanned)
        self.band = np.asfortranarray(np.pad(self._reduction.band, ((0, 0), (0, self._null_basis.shape[1]))))
        self.omitted = len(place) - self.band.shape[1]

    def _outside_range(self, vectors: Floats) -> Floats:
        """An orthonormal basis for the part of these vectors on which Z K Z' is zero."""
        basis = vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
        for least_length in (1e-13, 0.5):  # the second round restores the orthogonality that cancellation spoils
            if not basis.size or len(basis) == self._order:
                return basis[:, :0]
            basis, triangle, _ = qr(basis - self._from_range(self._to_range(basis)), mode="economic", pivoting=True)
            basis = basis[:, np.abs(triangle.diagonal()) > least_length]
        return basis

    def _to_range(self, x: Floats) -> Floats:
        on_levels = self._unit_z.T @ x
        return on_levels if self._range is None else self._range.T @ on_levels

    def _from_range(self, x: Floats) -> Floats:
        on_levels = x if self._range is None else self._range @ x
        return self._unit_z @ on_levels

    def forward(self, x: Floats) -> Floats:
        """From records by columns to the rotated coordinates."""
        weighted = self._root_weights * x
        return np.vstack([self._reduction.rotate(self._to_range(weighted)), self._null_basis.T @ weighted])

    def back(self, x: Floats) -> Floats:
        """The transpose of ``forward``."""
        in_range = self._from_range(self._reduction.rotate(x[: self._order], back=True))
        return self._root_weights * (in_range + self._null_basis @ x[self._order :])


class SpectralEngine(Engine):
    """``responses`` (records by columns) span every y that will be evaluated."""

    name = "spectral"

    def __init__(self, model: Model, responses: Floats) -> None:
        super().__init__(model)
        self._responses = responses

    @property
    def spends_factor(self) -> bool:
        return False

    def obstacle(self, task: Task) -> str | None:
        if task == "gwas":
            return "it solves only for the model's own records"
        return "it gives no prediction error variances" if task == "reliability" else random_groups_obstacle(self.model)

    @property
    def _order(self) -> int:
        """The order of B."""
        (effect,) = self.model.random
        return min(len(effect.recorded), effect.relationship.rank_bound)

    def cost(self, work: Workload) -> Cost:
        """Of K or its root, of the one rotation, and of the banded evaluations."""
        (effect,) = self.model.random
        levels = len(effect.recorded)
        k = self._order
        n = self.model.observations.count
        p = fixed_rank(self.model) + work.held_at_once
        if k == levels:
            relationship = effect.relationship.block_cost(levels)
        else:
            relationship = arithmetic(4 * levels * k * k, 2 * levels * k + k * k, (levels + k) * k)
        null_space_flops = 12 * n * p * p if n > k else 0
        rotating = arithmetic(1.6 * k**3 + 2 * k * k * p + null_space_flops, 4 * n * p, n * p)
        rows = min(n, k + p)
        width = _band_width(k)
        flops = rows * (40 * width * width + 60 * width * (p + work.parameters) + 4 * p * p) + _ITERATE_OVERHEAD
        peak = (work.held_at_once + 2) * rows * (p + width + 2 * work.parameters)
        return relationship + rotating + arithmetic(flops * work.evaluations, peak)

    def reason(self, work: Workload) -> str:
        return f"one rotation of a relationship of order {self._order:,}"

    @cached_property
    def _rotation_and_x(self) -> tuple[_Rotation, Floats]:
        """X is kept only as it is after the rotation."""
        x = fixed_design(self.model)
        rotation = _Rotation(self.model, np.hstack([x, self._responses]))
        return rotation, rotation.forward(x)

    def from_records(self, y: Floats) -> Floats:
        rotation, _ = self._rotation_and_x
        return rotation.forward(y[:, 0])[:, None]

    def to_records(self, f: Floats) -> Floats:
        rotation, _ = self._rotation_and_x
        return rotation.back(f[:, 0])[:, None]

    def evaluate(
        self, roots: Sequence[Floats], y: Floats | None = None, correlations: Floats | None = None
    ) -> Evaluation:
        if y is None:
            y = self.response
        genetic, residual = (float(np.vdot(root, root)) for root in roots)
        rotation, x = self._rotation_and_x
        return _SpectralEvaluation(self.model, rotation, x, y[:, 0], genetic, residual)


class _SpectralEvaluation(Evaluation):
    """At the variances ``genetic`` and ``residual``, for the rotated X and y."""

    def __init__(
        self, model: Model, rotation: _Rotation, x: Floats, y: Floats, genetic: float, residual: float
    ) -> None:
        self._model = model
        self._rotation = rotation
        self._genetic = genetic
        self._residual = residual

        v = genetic * rotation.band
        v[0] += residual
        factor, failed = lapack.dpbtrf(v, lower=True, overwrite_ab=True)
        if failed:
            raise NotPositiveDefiniteError(failed - 1)

        def solve_triangle(f: Floats, transposed: bool) -> Floats:
            return lapack.dtbtrs(factor, f, uplo="L", trans="T" if transposed else "N")[0]

        self._factor = factor
        self._gls = GeneralisedFit(solve_triangle, x)
        self._b = self._gls.coefficients(y)
        whitened_residuals = self._gls.whitened_residuals(y)
        self.projected = self._gls.whiten_transposed(whitened_residuals)[:, None]
        log_v = 2 * np.log(factor[0]).sum() + rotation.omitted * np.log(residual) - rotation.log_weights
        quadratic = float(np.vdot(whitened_residuals, whitened_residuals))
        self.log_likelihood = log_likelihood(model.residual_df, log_v + self._gls.log_determinant, quadratic)

    def project(self, f: Floats) -> Floats:
        return self._gls.project(f[:, 0])[:, None]

    def absorb(self, f: Floats) -> Floats:
        return self._gls.absorb(f[:, 0])

    def working_variates(self, matrix: int, directions: Floats) -> Floats:
        py = self.projected[:, 0, 0]
        variate = band_multiply(self._rotation.band, py) if matrix == 0 else py
        return variate[:, None, None] * directions[:, 0, 0]

    def traces(self, tolerance: float = SAMPLE_TOLERANCE) -> Traces:
        """tr(P B) and tr(P), which need V^-1 only within the band."""
        band = self._rotation.band
        inverse = band_inverse(self._factor)
        correction = self._gls.fixed_correction()
        genetic = 2 * np.einsum("dj,dj", band, inverse) - band[0] @ inverse[0]
        genetic -= sum(column @ band_multiply(band, column) for column in correction.T)
        residual = inverse[0].sum() + self._rotation.omitted / self._residual - np.vdot(correction, correction)
        return Traces([np.full((1, 1), genetic), np.full((1, 1), residual)])

    def fixed_influence(self, loads: list[Floats]) -> tuple[list[Floats], Floats]:
        values, influence = fixed_influence(self._model, self._gls, loads)
        return values, influence[:, None]

    def solutions(self) -> list[Floats]:
        on_records = self._rotation.back(self.projected[:, 0])[:, None]
        return all_solutions(self._model, self._b, on_records, [np.full((1, 1), self._genetic)])
