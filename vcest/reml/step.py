"""The best step for a quadratic model of the likelihood that keeps every matrix above a bound.

Inside the parameter space that is the plain Newton step. Otherwise it is a small semi-definite
programme, solved by Newton's method on a vanishing log-determinant barrier. That one device covers zero
variances, perfect correlations, lost rank and held zeros, and keeps the update's speed on the boundary.
"""

import numpy as np

from vcest.reml.space import Space
from vcest.runtime.arrays import Array

_LAST_BARRIER = 1e-8  # in units of log-likelihood


def solve_scaled(matrix: Array, right: Array) -> Array:
    """For a matrix that should be positive definite: an eigenvalue that is not, by rounding, is mended."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return scale * (vectors @ (vectors.T @ (scale * right) / np.maximum(np.abs(values), 1e-14)))


def slack(space: Space, theta: Array, bounds: list[Array]) -> Array:
    """How far each matrix's least eigenvalue lies above its bound."""
    return np.array([np.linalg.eigvalsh(chart.matrix(theta) - bound)[0] for chart, bound in zip(space, bounds)])


def best_step(space: Space, theta: Array, score: Array, information: Array, bounds: list[Array]) -> tuple[Array, Array]:
    """The step that maximises score'd - d'(information)d / 2, and which matrices its bounds held back."""
    step = solve_scaled(information, score)
    if (slack(space, theta + step, bounds) > 0).all():
        return step, np.zeros(len(bounds), bool)
    problem = _Barrier(space, theta, score, information, bounds)
    step = space.gather([np.eye(chart.order)[chart.pairs] * 0.02 for chart in space])
    weight = 1 + abs(problem.value(step, 0)) + np.abs(score) @ np.abs(theta) / len(theta)
    while True:
        step = problem.minimise(step, weight)
        if weight == _LAST_BARRIER:
            return step, slack(space, theta + step, bounds) < 1e-3 * slack(space, theta, bounds) + 1e-7
        weight = max(weight / 30, _LAST_BARRIER)


class _Barrier:
    def __init__(self, space: Space, theta: Array, score: Array, information: Array, bounds: list[Array]) -> None:
        self.score, self.information = score, information
        self.rooms = [(chart, chart.matrix(theta) - bound) for chart, bound in zip(space, bounds)]

    def value(self, step: Array, weight: float) -> float:
        total = step @ (self.information @ step / 2 - self.score)
        for chart, room in self.rooms:
            values = np.linalg.eigvalsh(room + chart.matrix(step))
            if values[0] <= 0:
                return np.inf
            total -= weight * np.log(values).sum()
        return float(total)

    def minimise(self, step: Array, weight: float) -> Array:
        value = self.value(step, weight)
        for _ in range(60):
            gradient, hessian = self.information @ step - self.score, self.information.copy()
            for chart, room in self.rooms:
                inverse = np.linalg.inv(room + chart.matrix(step))
                gradient[chart.span] -= weight * np.tensordot(chart.units, inverse)
                hessian[chart.span, chart.span] += weight * chart.curvature(inverse)
            move = -solve_scaled(hessian, gradient)
            fall = -gradient @ move
            if fall < weight * (1e-6 if weight == _LAST_BARRIER else 0.1):
                break
            for length in 0.5 ** np.arange(40):
                trial = self.value(step + length * move, weight)
                if trial <= value - 0.1 * length * fall + 1e-14 * abs(value):
                    step, value = step + length * move, trial
                    break
            else:
                break
        return step
