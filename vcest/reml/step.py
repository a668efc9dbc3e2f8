"""The best step for a quadratic model of the likelihood that stays in the parameter space.

Inside the space that is the plain Newton step. Otherwise it is a small semi-definite programme, solved by
Newton's method on a vanishing log-determinant barrier. That one device covers zero variances, perfect
correlations, lost rank and held zeros, and keeps the update's speed on the boundary. A matrix of
reduced rank has no barrier: it is moved through a trapezoidal root.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from vcest.reml.space import Chart, Space
from vcest.runtime.arrays import Array

_LAST_BARRIER = 1e-8  # in units of log-likelihood


def solve_scaled(matrix: Array, right: Array) -> Array:
    """For a matrix that should be positive definite: an eigenvalue that is not is replaced by its size."""
    scale = (np.abs(matrix.diagonal()) + 1e-300) ** -0.5
    scale = np.minimum(scale, 1e8 * scale.min())
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return scale * (vectors @ (vectors.T @ (scale * right) / np.maximum(np.abs(values), 1e-14)))


def slack(space: Space, theta: Array, bounds: list[Array]) -> Array:
    """How far each matrix's least eigenvalue lies above its bound."""
    return np.array([np.linalg.eigvalsh(chart.matrix(theta) - bound)[0] for chart, bound in zip(space, bounds)])


def is_inside(space: Space, theta: Array, bounds: list[Array]) -> bool:
    return not any(chart.reduced for chart in space) and bool((slack(space, theta, bounds) > 0).all())


def best_step(space: Space, theta: Array, score: Array, information: Array, bounds: list[Array]) -> Array:
    """The step d that maximises score'd - d'(information)d / 2 while each matrix stays above its bound."""
    free = solve_scaled(information, score)
    if is_inside(space, theta + free, bounds):
        return free
    return _Barrier(space, theta, score, information, bounds, theta).solve()


def leap(space: Space, theta: Array, score: Array, information: Array, bounds: list[Array]) -> Array:
    """A reduced rank makes the problem not convex. This is its best step near where the free step leads."""
    return _Barrier(space, theta, score, information, bounds, theta + solve_scaled(information, score)).solve()


class _Bounded:
    """A matrix whose variables are the step itself."""

    def __init__(self, chart: Chart, room: Array) -> None:
        self.chart, self.room = chart, room
        self.units = chart.units.reshape(len(chart.units), -1)
        self.start = 0.02 * np.eye(chart.order)[chart.pairs]

    def step(self, z: Array) -> Array:
        return z

    def reach(self, z: Array, move: Array) -> float:
        """The multiple of the move that meets the boundary."""
        values, vectors = np.linalg.eigh(self.room + (z @ self.units).reshape(self.room.shape))
        half = vectors / np.sqrt(np.maximum(values, 1e-300))
        return 1 / max(-np.linalg.eigvalsh(half.T @ (move @ self.units).reshape(self.room.shape) @ half)[0], 1e-9)

    def barrier(self, z: Array) -> float:
        values = np.linalg.eigvalsh(self.room + (z @ self.units).reshape(self.room.shape))
        return -float(np.log(values).sum()) if values[0] > 0 else np.inf

    def derivatives(self, z: Array, slope: Array, weight: float) -> tuple[Array, Array, Array]:
        """The step's Jacobian, and what this matrix adds to the gradient and Hessian beside the model's."""
        values, vectors = np.linalg.eigh(self.room + (z @ self.units).reshape(self.room.shape))
        inverse = vectors / np.maximum(values, 1e-16) @ vectors.T
        return np.eye(len(z)), -weight * self.units @ inverse.ravel(), weight * self.chart.curvature(inverse)


class _Rooted:
    """A matrix U L L' U', with U the eigenvectors of ``origin`` and the variables in lower trapezoidal L."""

    def __init__(self, chart: Chart, now: Array, origin: Array) -> None:
        values, vectors = np.linalg.eigh(origin)
        self.chart, self.now, self.axes = chart, now, vectors[:, ::-1]
        self.entries = np.tril_indices(chart.order, 0, chart.rank)
        self.start = np.diag(np.sqrt(np.maximum(values[::-1], 1e-3)))[self.entries]

    def _root(self, z: Array) -> Array:
        lower = np.zeros((self.chart.order, self.chart.rank))
        lower[self.entries] = z
        return self.axes @ lower

    def step(self, z: Array) -> Array:
        root = self._root(z)
        return (root @ root.T - self.now)[self.chart.pairs]

    def reach(self, z: Array, move: Array) -> float:
        return np.inf

    def barrier(self, z: Array) -> float:
        return 0.0

    def derivatives(self, z: Array, slope: Array, weight: float) -> tuple[Array, Array, Array]:
        (i, j), (row, column), root = self.chart.pairs, self.entries, self._root(z)
        jacobian = self.axes[i][:, row] * root[j][:, column] + self.axes[j][:, row] * root[i][:, column]
        bend = self.axes.T @ np.tensordot(slope * np.where(i == j, 2, 1), self.chart.units, 1) @ self.axes
        return jacobian, np.zeros(len(z)), bend[np.ix_(row, row)] * (column[:, None] == column)


class _Barrier:
    def __init__(
        self, space: Space, theta: Array, score: Array, information: Array, bounds: list[Array], origin: Array
    ) -> None:
        self.theta, self.score, self.information = theta, score, information
        self.parts = [
            _Rooted(chart, chart.matrix(theta), chart.matrix(origin))
            if chart.reduced
            else _Bounded(chart, chart.matrix(theta) - bound)
            for chart, bound in zip(space, bounds)
        ]
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(part.start) for part in self.parts)]))]

    def _pieces(self, z: Array) -> Iterator[tuple[_Bounded | _Rooted, Array]]:
        return ((part, z[span]) for part, span in zip(self.parts, self.spans))

    def _step(self, z: Array) -> Array:
        return np.concatenate([part.step(own) for part, own in self._pieces(z)])

    def _value(self, z: Array, weight: float) -> float:
        step, barrier = self._step(z), sum(part.barrier(own) for part, own in self._pieces(z))
        return float(step @ (self.information @ step / 2 - self.score) + weight * barrier)

    def solve(self) -> Array:
        z = np.concatenate([part.start for part in self.parts])
        weight = 1 + abs(self._value(z, 1e-300)) + np.abs(self.score) @ np.abs(self.theta) / len(z)
        if any(isinstance(part, _Rooted) for part in self.parts):
            weight = min(
                weight, 0.1
            )  # a heavy barrier would push the other matrices, and so this one, far from its start
        while weight > _LAST_BARRIER:
            z, weight = self._minimise(z, weight, 0.1), weight / 30
        return self._step(self._minimise(z, _LAST_BARRIER, 1e-6))

    def _minimise(self, z: Array, weight: float, precision: float) -> Array:
        value = self._value(z, weight)
        for _ in range(100):
            slope = self.information @ self._step(z) - self.score
            jacobian, gradient, bends = np.zeros((len(slope), len(z))), np.zeros(len(z)), np.zeros((len(z),) * 2)
            for part, span in zip(self.parts, self.spans):
                own = part.chart.span
                jacobian[own, span], gradient[span], bends[span, span] = part.derivatives(z[span], slope[own], weight)
            gradient += jacobian.T @ slope
            move = -solve_scaled(jacobian.T @ self.information @ jacobian + bends, gradient)
            fall = -gradient @ move
            if fall < weight * precision:
                break
            # At most nineteen twentieths of the way to the boundary.
            reach = min(part.reach(z[span], move[span]) for part, span in zip(self.parts, self.spans))
            for length in min(1, 0.95 * reach) * 0.5 ** np.arange(50):
                trial = self._value(z + length * move, weight)
                if trial <= value - 0.1 * length * fall + 1e-14 * abs(value):
                    z, value = z + length * move, trial
                    break
            else:
                break
        return z
