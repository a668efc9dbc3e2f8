"""For the engines that work on V: X as a dense matrix, and generalised least squares (GLS) with it."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

from vcest.linalg import tiles
from vcest.model.model import Model
from vcest.runtime.arrays import CHUNK, Floats, spans
from vcest.runtime.blas_threads import lapack_threads


def fixed_rank(model: Model) -> int:
    """p, the number of X's independent columns."""
    return model.observations.count - model.residual_df


def fixed_effects(model: Model, b: Floats) -> list[Floats]:
    """Each effect's values (levels, components, columns) when X's columns have the coefficients b."""
    effects = []
    start = 0
    for effect, estimable in zip(model.effects, model.fixed_part.estimable):
        stop = start + int(estimable.sum())
        values = np.zeros((*estimable.shape, b.shape[1]))
        values[estimable] = b[start:stop]
        effects.append(effect.from_fixed_levels(values))
        start = stop
    return effects


def fixed_design(model: Model) -> Floats:
    """X with its dependent columns dropped, and a row for each observation, record by record."""
    observed = model.observations.observed
    p = fixed_rank(model)
    x = np.empty((model.observations.count, p), order="F")
    for span in spans(p, CHUNK // (observed.size + model.equation_count)):
        unit_vectors = np.eye(p, span.stop - span.start, -span.start)
        columns = np.zeros((*observed.shape, unit_vectors.shape[1]))
        for effect, values in zip(model.effects, fixed_effects(model, unit_vectors)):
            effect.z_times(values, columns)
        x[:, span] = columns[observed]
    return x


def all_solutions(model: Model, b: Floats, projected: Floats, g0: Sequence[Floats]) -> list[Floats]:
    """Each effect's solutions, from the fixed coefficients and P y on the records: u = (K x G0) Z' P y."""
    solutions = [values[:, :, 0] for values in fixed_effects(model, b)]
    for effect, solution, matrix in zip(model.random, solutions[len(model.fixed) :], g0):
        solution += effect.k_zt_times(projected)[:, :, 0] @ matrix
    return solutions


class GeneralisedFit:
    """GLS through V = L L' and the QR decomposition L^-1 X = Q R. Then P = L^-T (I - Q Q') L^-1.

    ``solve_triangle(f, transposed)`` gives L^-1 F or L^-T F. All arrays are observations by columns.
    """

    def __init__(self, solve_triangle: Callable[[Floats, bool], Floats], x: Floats) -> None:
        self._solve_triangle = solve_triangle
        if x.size:
            whitened = self.whiten(x)
            with lapack_threads(x.shape[1]):
                self.q, self.r = qr(whitened, mode="economic", check_finite=False)
        else:
            self.q = x
            self.r = np.eye(0)
        self.log_determinant = 2 * float(np.log(np.abs(self.r.diagonal())).sum())  # of X'V^-1 X

    def whiten(self, f: Floats) -> Floats:
        """L^-1 F."""
        return self._solve_triangle(f, False) if f.size else f

    def whiten_transposed(self, f: Floats) -> Floats:
        """L^-T F."""
        return self._solve_triangle(f, True) if f.size else f

    def whitened_residuals(self, f: Floats) -> Floats:
        """H = (I - Q Q') L^-1 F, so that H'H = F' P F and L^-T H = P F."""
        whitened = self.whiten(f)
        return whitened - tiles.product(self.q, tiles.product(self.q.T, whitened))

    def project(self, f: Floats) -> Floats:
        """P F."""
        return self.whiten_transposed(self.whitened_residuals(f))

    def absorb(self, f: Floats) -> Floats:
        """F' P F."""
        residuals = self.whitened_residuals(f)
        return residuals.T @ residuals

    def coefficients(self, y: Floats) -> Floats:
        """b = (X'V^-1 X)^-1 X'V^-1 y."""
        return solve_triangular(self.r, self.q.T @ self.whiten(y))

    def fixed_correction(self) -> Floats:
        """The B with P = V^-1 - B B'."""
        return self.whiten_transposed(self.q)


def fixed_influence(model: Model, gls: GeneralisedFit, loads: list[Floats]) -> tuple[list[Floats], Floats]:
    """As ``Evaluation.fixed_influence``, with the second part in the coordinates of ``gls``."""
    on_fixed = np.vstack([part[estimable] for part, estimable in zip(loads, model.fixed_part.estimable)])
    half = solve_triangular(gls.r, np.pad(on_fixed, ((0, len(gls.r) - len(on_fixed)), (0, 0))), trans="T")
    values = fixed_effects(model, solve_triangular(gls.r, half))[: len(model.fixed)]
    return values, gls.whiten_transposed(gls.q @ half)
