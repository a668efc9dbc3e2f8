"""BiCGSTAB (van der Vorst 1992), restarted on breakdown and stopped on an estimate of the error."""

import numpy as np
from numpy.linalg import norm

from vcest.linalg.krylov import IterationCallback, IterativeSolution, Operator
from vcest.runtime.arrays import Floats

_BREAKDOWN = 1e-10  # a cosine between vectors that the recurrence divides by
_ROUNDING = 1e-14  # a residual this small beside the right-hand side can fall no further
_LEAST_COSINE = 0.7  # as Sleijpen and van der Vorst (1995) advise

# Shares of the true residual at the last milestone:
_MILESTONE = 0.1  # the recurrence's residual must fall to this for the next milestone
_CONFIRMED = 0.2  # and the true one to this
_DIVERGED = 1e12  # a residual that has grown so far leaves no digit that could come back
_DRIFTED = 0.01  # if the former has fallen to this and the latter has not followed, the two have parted


def bicgstab(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    start: Floats,
    watched: int,
    tolerance: float,
    max_iterations: int,
    watch: IterationCallback,
) -> IterativeSolution:
    """Solve C x = b for one column (n by 1), in unknowns that are scaled alike.

    A milestone is reached each time that the true residual has fallen tenfold. The largest change in the first
    ``watched`` unknowns since the last one estimates the error that there was then. That must be below the tolerance.
    If it never is, the error is not known, and is stated as infinite.
    """
    rng = np.random.default_rng(0)
    x = start.copy()
    residual = right - multiply(x)
    shadow = residual
    direction = residual
    milestone_x = x.copy()
    milestone_norm = norm(residual)
    error = np.inf
    floor = _ROUNDING * norm(right)
    for iteration in range(1, max_iterations + 1):
        if norm(residual) <= floor:
            return IterativeSolution(x, iteration - 1, 0.0, True)
        preconditioned_direction = precondition(direction)
        v = multiply(preconditioned_direction)
        rho = np.vdot(shadow, residual)
        if _are_orthogonal(shadow, v) or _are_orthogonal(shadow, residual):
            residual = right - multiply(x)
            direction = residual
            shadow = residual + rng.normal(size=x.shape) * norm(residual) / np.sqrt(len(x))
            continue

        # A step of BiCG leaves the residual s, which a step of minimal residual then reduces.
        alpha = rho / np.vdot(shadow, v)
        s = residual - alpha * v
        preconditioned_s = precondition(s)
        t = multiply(preconditioned_s)
        omega = _omega(s, t)
        x += alpha * preconditioned_direction + omega * preconditioned_s
        residual = s - omega * t
        beta = np.vdot(shadow, residual) / rho * alpha / omega
        direction = residual + beta * (direction - omega * v)
        watch(iteration, error, x.copy)

        if not norm(residual) < _DIVERGED * milestone_norm:
            break
        if not norm(residual) < _MILESTONE * milestone_norm:
            continue
        true_residual = right - multiply(x)
        if norm(true_residual) < _CONFIRMED * milestone_norm:
            error = float(np.abs((x - milestone_x)[:watched]).max())
            if error <= tolerance:
                return IterativeSolution(x, iteration, error, True)
            milestone_x = x.copy()
            milestone_norm = norm(true_residual)
        elif norm(residual) < _DRIFTED * milestone_norm:
            residual = true_residual
            shadow = residual
            direction = residual
    has_gained = norm(right - multiply(x)) < milestone_norm
    return IterativeSolution(x if has_gained else milestone_x, iteration, np.inf, False)


def _are_orthogonal(a: Floats, b: Floats) -> bool:
    return bool(abs(np.vdot(a, b)) <= _BREAKDOWN * norm(a) * norm(b))


def _omega(s: Floats, t: Floats) -> float:
    """The omega that minimises |s - omega t|, but kept away from zero, since the next beta divides by it."""
    s_norm = norm(s)
    t_norm = norm(t)
    if not t_norm:
        return 1.0
    cosine = float(np.vdot(s, t) / s_norm / t_norm)
    return float(np.copysign(max(abs(cosine), _LEAST_COSINE), cosine) * s_norm / t_norm)
