"""MINRES (Paige and Saunders 1975), for symmetric equations that need not be positive definite."""

from collections import deque

import numpy as np

from vcest.linalg.krylov import IterationCallback, IterativeSolution, Operator
from vcest.runtime.arrays import Floats

_JUDGED_EVERY = 10  # iterations
_RESIDUAL_MARGIN = 10.0  # times the residual's length, for what it may hide along a small eigenvalue


def minres(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    start: Floats,
    units: Floats,
    tolerance: float,
    max_iterations: int,
    watch: IterationCallback,
) -> IterativeSolution:
    """Solve C x = b for one column. The preconditioner M must be positive definite.

    There is no bound on the error. What is stated is the largest change, in ``units``, over about the last twenty
    iterations. The method can stall, so that is not taken for less than ten times sqrt(r'M^-1 r).
    """
    x = start.copy()
    lanczos = right - multiply(x)
    earlier_lanczos = np.zeros(x.shape)
    z = precondition(lanczos)
    beta = _length(lanczos, z)
    earlier_beta = 1.0
    residual_length = beta
    rotation = _Rotations()
    direction = np.zeros(x.shape)
    earlier_direction = np.zeros(x.shape)
    past = deque([x.copy()], maxlen=2)
    error = np.inf
    for iteration in range(1, max_iterations + 1):
        if _RESIDUAL_MARGIN * residual_length <= 1e-3 * tolerance:
            return IterativeSolution(x, iteration - 1, _RESIDUAL_MARGIN * residual_length, True)
        v = z / beta
        following = multiply(v) - beta / earlier_beta * earlier_lanczos
        alpha = float(np.vdot(v, following))
        following -= alpha / beta * lanczos
        earlier_lanczos = lanczos
        lanczos = following
        z = precondition(lanczos)
        earlier_beta = beta
        beta = _length(lanczos, z)

        far, near, diagonal = rotation.next_column(alpha, beta)
        new_direction = (v - far * earlier_direction - near * direction) / diagonal
        earlier_direction = direction
        direction = new_direction
        x += rotation.cosine * residual_length * direction
        residual_length *= rotation.sine

        if iteration % _JUDGED_EVERY == 0:
            error = max(float(np.abs((x - past[0]) / units).max()), _RESIDUAL_MARGIN * residual_length)
            past.append(x.copy())
            if error <= tolerance:
                return IterativeSolution(x, iteration, error, True)
        watch(iteration, error, x.copy)
    return IterativeSolution(x, max_iterations, np.inf, False)


def _length(r: Floats, z: Floats) -> float:
    return float(np.sqrt(max(float(np.vdot(r, z)), 0)))


class _Rotations:
    """The Givens rotations that make Lanczos's tridiagonal matrix upper triangular, column by column."""

    def __init__(self) -> None:
        self.cosine = -1.0
        self.sine = 0.0
        self._far = 0.0
        self._near = 0.0

    def next_column(self, alpha: float, beta: float) -> tuple[float, float, float]:
        """From a column's diagonal entry and the one below it, the triangle's three entries from the top."""
        far = self._far
        near = self.cosine * self._near + self.sine * alpha
        unrotated = self.sine * self._near - self.cosine * alpha
        self._far = self.sine * beta
        self._near = -self.cosine * beta
        diagonal = max(float(np.hypot(unrotated, beta)), np.finfo(float).tiny)
        self.cosine = unrotated / diagonal
        self.sine = beta / diagonal
        return far, near, diagonal
