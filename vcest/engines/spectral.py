"""The spectral engine for one trait: rotate the records once, so that an iterate is linear in their number.

An orthogonal Q turns the weighted Z K Z' into a narrow band B, beside a remainder on which it is zero.
Then V = g B + e I. Of the remainder only the few directions that X and y reach are kept; the rest
add a count to the determinant and the traces. Several traits come here through the canonical engine.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr

from vcest.engines.base import Engine, Point, Task, Workload, log_likelihood
from vcest.engines.gls import LeastSquares, fixed_design, predicted
from vcest.linalg import tiles
from vcest.linalg.band import BandReduction, band_inverse, band_multiply
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.arrays import Array, places
from vcest.runtime.cost import Cost, arithmetic


def _band_width(order: int) -> int:
    return 32 if order < 2000 else 64 if order < 6000 else 128


class Rotation:
    """Maps the records to the coordinates of B and the remainder, for values in the span of Z and ``reached``."""

    def __init__(self, model: Model, reached: Array) -> None:
        effect, self.root = model.random[0], np.sqrt(model.residual.record_weights)[:, None]
        term, levels = effect.terms[0], effect.recorded
        place = places(levels, len(effect.levels))[term.level]
        rows = np.flatnonzero(place >= 0)
        z = (self.root * term.covariates())[rows, 0]
        norms = np.sqrt(np.bincount(place[rows], z * z, len(levels)))
        # Z's columns are orthogonal already: scaled to length one, they are the first rotation.
        self.incidence = sparse.csr_array((z / norms[place[rows]], (rows, place[rows])), (len(place), len(levels)))
        self.columns: Array | None = None
        if effect.relationship.rank_bound < len(levels):
            self.columns, triangle = qr(
                effect.relationship.root(levels) * norms[:, None], mode="economic", overwrite_a=True
            )
            matrix = tiles.gram(triangle)
        else:
            matrix = effect.relationship.block(levels)
            matrix *= norms
            matrix *= norms[:, None]
        with journal.phase("rotating"):
            self.reduction = BandReduction(matrix, _band_width(len(matrix)))
        self.order = len(matrix)
        self.remainder = self._remainder(self.root * reached)
        self.band = np.asfortranarray(np.pad(self.reduction.band, ((0, 0), (0, self.remainder.shape[1]))))
        self.unreached = len(place) - self.band.shape[1]

    def _remainder(self, reached: Array) -> Array:
        basis = reached / np.maximum(np.linalg.norm(reached, axis=0), 1e-300)
        for least in (1e-13, 0.5):  # the second round restores the orthogonality that cancellation spoils
            if not basis.size or len(basis) == self.order:
                return basis[:, :0]
            basis, triangle, _ = qr(basis - self._lift(self._reduce(basis)), mode="economic", pivoting=True)
            basis = basis[:, np.abs(triangle.diagonal()) > least]
        return basis

    def _reduce(self, x: Array) -> Array:
        x = self.incidence.T @ x
        return x if self.columns is None else self.columns.T @ x

    def _lift(self, x: Array) -> Array:
        return self.incidence @ (x if self.columns is None else self.columns @ x)

    def forward(self, x: Array) -> Array:
        x = self.root * x
        return np.vstack([self.reduction.rotate(self._reduce(x)), self.remainder.T @ x])

    def back(self, x: Array) -> Array:
        """The transpose of ``forward``."""
        return self.root * (
            self._lift(self.reduction.rotate(x[: self.order], back=True)) + self.remainder @ x[self.order :]
        )


class SpectralEngine(Engine):
    """``responses`` (records by columns) span every y that will be evaluated."""

    name = "spectral"

    def __init__(self, model: Model, responses: Array) -> None:
        super().__init__(model)
        self.responses = responses

    def obstacle(self, task: Task) -> str | None:
        return "it gives no prediction error variances" if task == "reliability" else None

    @property
    def _order(self) -> int:
        effect = self.model.random[0]
        return min(len(effect.recorded), effect.relationship.rank_bound)

    def cost(self, work: Workload) -> Cost:
        related, levels, k = self.model.random[0].relationship, len(self.model.random[0].recorded), self._order
        n, width = self.model.observations.count, _band_width(k)
        p = n - self.model.residual_df + work.points
        matrix = (
            related.block_cost(levels)
            if k == levels
            else arithmetic(4 * levels * k * k, 2 * levels * k + k * k, (levels + k) * k)
        )
        rotating = arithmetic(1.6 * k**3 + 2 * k * k * p + 12 * n * p * p * (n > k), 4 * n * p, n * p)
        rows = min(n, k + p)
        each = rows * (40 * width * width + 60 * width * (p + work.parameters) + 4 * p * p) + 2e8
        return (
            matrix
            + rotating
            + arithmetic(each * work.evaluations, (work.points + 2) * rows * (p + width + 2 * work.parameters))
        )

    def reason(self) -> str:
        return f"one rotation of a relationship of order {self._order:,}"

    @cached_property
    def _rotated(self) -> tuple[Rotation, Array]:
        x = fixed_design(self.model)
        rotation = Rotation(self.model, np.hstack([x, self.responses]))
        return rotation, rotation.forward(x)

    def observe(self, y: Array) -> Array:
        return self._rotated[0].forward(y[:, 0])[:, None]

    def evaluate(self, roots: Sequence[Array], y: Array | None = None) -> Point:
        y = self.observe(self.model.observations.y[:, :, None]) if y is None else y
        genetic, residual = (float(np.vdot(root, root)) for root in roots)
        return SpectralPoint(self.model, *self._rotated, genetic, residual, y[:, 0])


class SpectralPoint(Point):
    def __init__(self, model: Model, rotation: Rotation, x: Array, genetic: float, residual: float, y: Array) -> None:
        self.model, self.rotation, self.genetic, self.residual = model, rotation, genetic, residual
        v = genetic * rotation.band
        v[0] += residual
        factor, failed = lapack.dpbtrf(v, lower=True, overwrite_ab=True)
        if failed:
            raise NotPositiveDefiniteError(failed - 1)
        self.factor, self.fit = factor, LeastSquares(lambda f: lapack.dtbtrs(factor, f, uplo="L")[0], x)
        half, self.b = self.fit.half(y), self.fit.coefficients(y)
        self.projected = self._back(half)[:, None]
        determinants = 2 * np.log(factor[0]).sum() + rotation.unreached * np.log(residual) + self.fit.log_determinant
        determinants -= np.log(model.residual.record_weights).sum()
        self.log_likelihood = log_likelihood(model.residual_df, determinants, float(np.vdot(half, half)))

    def _back(self, f: Array) -> Array:
        return lapack.dtbtrs(self.factor, f, uplo="L", trans="T")[0] if f.size else f

    def project(self, f: Array) -> Array:
        return self._back(self.fit.half(f[:, 0]))[:, None]

    def absorb(self, f: Array) -> Array:
        half = self.fit.half(f[:, 0])
        return half.T @ half

    def working(self, matrix: int, directions: Array) -> Array:
        py = self.projected[:, 0, 0]
        return (py if matrix else band_multiply(self.rotation.band, py))[:, None, None] * directions[:, 0, 0]

    def traces(self) -> list[Array]:
        band, inverse, fitted = self.rotation.band, band_inverse(self.factor), self._back(self.fit.basis)
        genetic = 2 * np.einsum("dj,dj", band, inverse) - band[0] @ inverse[0]
        genetic -= sum(column @ band_multiply(band, column) for column in fitted.T)
        residual = inverse[0].sum() + self.rotation.unreached / self.residual - np.vdot(fitted, fitted)
        return [np.full((1, 1), genetic), np.full((1, 1), residual)]

    def solutions(self) -> list[Array]:
        projected = self.rotation.back(self.projected[:, 0])[:, None]
        return predicted(self.model, self.b, projected, [np.full((1, 1), self.genetic)])
