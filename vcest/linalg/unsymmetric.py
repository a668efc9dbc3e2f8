"""BiCGSTAB (van der Vorst 1992), restarted on breakdown and stopped on an estimate of the error."""

import numpy as np

from vcest.linalg.krylov import Iterated, Operator, Watch
from vcest.runtime.arrays import Array

_BREAKDOWN = 1e-10  # a cosine between vectors that the recurrence divides by


def bicgstab(
    multiply: Operator,
    precondition: Operator,
    right: Array,
    start: Array,
    watched: int,
    tolerance: float,
    max_iterations: int,
    watch: Watch,
) -> Iterated:
    """For one column, in unknowns that are scaled alike.

    Each time the true residual has fallen tenfold, the largest change in the first ``watched`` unknowns
    since the last such time estimates the error that there was then. That must be below the tolerance.
    """
    x, rng = start.copy(), np.random.default_rng(0)
    residual = right - multiply(x)
    mark, marked, error = x[:watched].copy(), np.linalg.norm(residual), np.inf
    shadow = direction = residual
    floor = 1e-14 * np.linalg.norm(right)
    for iteration in range(1, max_iterations + 1):
        if np.linalg.norm(residual) <= floor:
            return Iterated(x, iteration - 1, 0.0, True)
        smoothed = precondition(direction)
        image, size = multiply(smoothed), np.vdot(shadow, residual)
        if _orthogonal(shadow, image) or _orthogonal(shadow, residual):
            direction = residual = right - multiply(x)
            shadow = residual + rng.normal(size=x.shape) * np.linalg.norm(residual) / np.sqrt(len(x))
            continue
        step = size / np.vdot(shadow, image)
        half = residual - step * image
        second = precondition(half)
        bent = multiply(second)
        weight = _stabiliser(half, bent)
        x += step * smoothed + weight * second
        residual = half - weight * bent
        direction = residual + np.vdot(shadow, residual) / size * step / weight * (direction - weight * image)
        watch(iteration, error, x)
        if np.linalg.norm(residual) < 0.1 * marked and (true := np.linalg.norm(right - multiply(x))) < 0.2 * marked:
            error = float(np.abs(x[:watched] - mark).max())
            mark, marked = x[:watched].copy(), true
            if error <= tolerance:
                return Iterated(x, iteration, error, True)
        elif np.linalg.norm(residual) < 0.01 * marked:  # the recurrence has drifted from the true residual
            shadow = direction = residual = right - multiply(x)
    return Iterated(x, max_iterations, min(error, float(marked)), False)


def _orthogonal(a: Array, b: Array) -> bool:
    return bool(abs(np.vdot(a, b)) <= _BREAKDOWN * np.linalg.norm(a) * np.linalg.norm(b))


def _stabiliser(half: Array, bent: Array) -> float:
    """The least-squares weight, kept away from zero as Sleijpen and van der Vorst (1995) advise."""
    lengths = np.linalg.norm(half), np.linalg.norm(bent)
    if not lengths[1]:
        return 1.0
    cosine = float(np.vdot(half, bent) / lengths[0] / lengths[1])
    return float(np.copysign(max(abs(cosine), 0.7), cosine) * lengths[0] / lengths[1])
