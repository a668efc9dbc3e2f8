"""For the engines that work on V: X as a dense matrix, and generalised least squares with it."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr, solve_triangular

from vcest.model.model import Model
from vcest.runtime.arrays import CHUNK, Array, spans


def fixed_effects(model: Model, b: Array) -> list[Array]:
    """Each effect's values (levels, components, columns) when X's columns have the coefficients b."""
    effects, start = [], 0
    for effect, estimable in zip(model.effects, model.fixed_part.estimable):
        values = np.zeros((*estimable.shape, b.shape[1]))
        values[estimable] = b[start : (start := start + int(estimable.sum()))]
        effects.append(effect.from_fixed_levels(values))
    return effects


def fixed_design(model: Model) -> Array:
    """X with its dependent columns dropped, and a row for each observation, record by record."""
    observed, p = model.observations.observed, model.observations.count - model.residual_df
    x = np.empty((model.observations.count, p), order="F")
    for span in spans(p, CHUNK // (observed.size + model.equation_count)):
        fitted = np.zeros((*observed.shape, span.stop - span.start))
        for effect, values in zip(model.effects, fixed_effects(model, np.eye(p, fitted.shape[2], -span.start))):
            effect.z_times(values, fitted)
        x[:, span] = fitted[observed]
    return x


def predicted(model: Model, b: Array, projected: Array, matrices: list[Array]) -> list[Array]:
    """All solutions, from the fixed coefficients and P y on the records: u = (K x G0) Z' P y."""
    solutions = [values[:, :, 0] for values in fixed_effects(model, b)]
    for effect, solution, matrix in zip(model.random, solutions[len(model.fixed) :], matrices):
        solution += effect.k_zt_times(projected)[:, :, 0] @ matrix
    return solutions


class LeastSquares:
    """With V = L L', ``whiten`` gives L^-1 x. Then P = L^-T (I - U U') L^-1, where L^-1 X = U R."""

    def __init__(self, whiten: Callable[[Array], Array], x: Array) -> None:
        self.whiten = whiten
        self.basis, self.triangle = x, np.eye(0)
        if x.size:
            self.basis, self.triangle = qr(whiten(x), mode="economic", check_finite=False)
        self.log_determinant = 2 * float(np.log(np.abs(self.triangle.diagonal())).sum())

    def half(self, f: Array) -> Array:
        """H with H'H = F' P F."""
        white = self.whiten(f)
        return white - self.basis @ (self.basis.T @ white)

    def coefficients(self, y: Array) -> Array:
        return solve_triangular(self.triangle, self.basis.T @ self.whiten(y))
