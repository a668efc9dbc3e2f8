"""Preconditioned conjugate gradients (PCG) that stop on an estimate of the error, not on the residual.

The system is C X = B with the preconditioner M. The columns of B are solved side by side, each with its own alpha and
beta, so that they share the products with C.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import ConvergenceError

Operator = Callable[[Floats], Floats]
"""The product of a matrix with a block of columns."""

IterationCallback = Callable[[int, float, Floats], None]
"""Told each iteration's number, error and solution."""

_ROUNDING = 1e-12  # a column whose error is this share of the tolerance is solved to rounding
_RITZ_INTERVAL = 20  # iterations between estimates of the least eigenvalue, which cost more as they go on
_RITZ_SETTLED = 0.9  # an estimate that keeps this share of the last one has stopped falling fast
_SMALLEST_RITZ_VALUE = 1e-16  # below this it is rounding error
_INNER_TOLERANCE = 1e-10
_INNER_ITERATIONS = 5000


def reporting(name: str) -> IterationCallback:
    return lambda iteration, error, x: journal.progress(f"{name} iteration {iteration}: error about {error:.1e}")


@dataclass(frozen=True)
class IterativeSolution:
    """Where an iterative solver ended."""

    solution: Floats
    iterations: int
    error: float  # the largest over the columns
    converged: bool


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    tolerance: float,
    max_iterations: int,
    start: Floats | None = None,
    watch: IterationCallback | None = None,
) -> IterativeSolution:
    """Solve C X = B for each column of B, until the error e of each has sqrt(e'Ce) below ``tolerance``.

    That norm is free of units, and no unknown is off by more than it times sqrt(C^-1[i, i]). It is at
    most sqrt(r'z / s), with z = M^-1 r and s the least eigenvalue of M^-1 C, which the iteration's own
    Lanczos matrix estimates from above. The estimate is trusted once it has stopped falling fast.
    """
    x: Floats
    if start is None:
        x = np.zeros(right.shape)
        residual = right.copy()
    else:
        x = start.copy()
        residual = right - multiply(x)
    direction = precondition(residual).copy()
    rz = _column_dots(residual, direction)
    alphas: list[Floats] = []
    betas: list[Floats] = []
    least_eigenvalue = 1.0
    error = _error_bound(rz, least_eigenvalue)
    iteration = 0
    while rz.any():
        if iteration == max_iterations:
            least_eigenvalue = min(least_eigenvalue, _least_ritz_value(alphas, betas))
            return IterativeSolution(x, iteration, _error_bound(rz, least_eigenvalue), False)
        product = multiply(direction)
        curvature = _column_dots(direction, product)
        if not (curvature[rz > 0] > 0).all():  # the matrix is not positive definite
            return IterativeSolution(x, iteration, error, False)
        iteration += 1
        alpha = _ratio(rz, curvature)
        x += alpha * direction
        product *= alpha
        residual -= product

        z = precondition(residual)
        previous_rz = rz
        rz = _column_dots(residual, z)
        # A column solved to rounding rests, so that it cannot underflow while the others go on.
        rz[rz < (_ROUNDING * tolerance) ** 2] = 0
        beta = _ratio(rz, previous_rz)
        direction *= beta
        direction += z
        alphas.append(alpha)
        betas.append(beta)

        error = _error_bound(rz, least_eigenvalue)
        if watch:
            watch(iteration, error, x)
        if error <= tolerance or iteration % _RITZ_INTERVAL == 0:
            previous_estimate = least_eigenvalue
            least_eigenvalue = min(least_eigenvalue, _least_ritz_value(alphas, betas))
            error = _error_bound(rz, least_eigenvalue)
            if error <= tolerance and least_eigenvalue > _RITZ_SETTLED * previous_estimate:
                break
    return IterativeSolution(x, iteration, error, True)


def solve_closely(multiply: Operator, precondition: Operator, right: Floats, name: str) -> Floats:
    """C^-1 B to ten digits, whatever the scale of B: for a solve inside another iteration. ``name`` is C's."""
    norms = np.zeros(right.shape[1])
    if right.size:
        norms = np.sqrt(np.abs(_column_dots(right, precondition(right))))
    scaled = right / np.where(norms > 0, norms, 1)
    iterated = conjugate_gradients(multiply, precondition, scaled, _INNER_TOLERANCE, _INNER_ITERATIONS)
    return require_converged(iterated, name) * norms


def require_converged(iterated: IterativeSolution, name: str) -> Floats:
    """The solution of an inner solve with the matrix of this name. One that has not converged ends the run."""
    if not iterated.converged:
        raise ConvergenceError(
            f"an inner solve with {name} did not converge in {iterated.iterations:,} iterations: its error is about "
            f"{iterated.error:.2g}. Look for a matrix that is nearly singular, or effects that are nearly confounded."
        )
    return iterated.solution


def _column_dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Zero for a column that rests."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def _error_bound(rz: Floats, least_eigenvalue: float) -> float:
    return float(np.sqrt(rz.max() / least_eigenvalue))


def _least_ritz_value(alphas: list[Floats], betas: list[Floats]) -> float:
    """The least eigenvalue of any column's Lanczos matrix.

    That is tridiagonal, with 1 / alpha[j] + beta[j - 1] / alpha[j - 1] on its diagonal, and sqrt(beta[j]) / alpha[j]
    beside it.
    """
    least = np.inf
    for alpha, beta in zip(np.transpose(alphas), np.transpose(betas)):
        was_active = alpha > 0
        if was_active.any():
            alpha = alpha[was_active]
            beta = beta[was_active]
            diagonal = 1 / alpha + np.append(0, (beta / alpha)[:-1])
            off_diagonal = (np.sqrt(beta) / alpha)[:-1]
            least = min(least, eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(0, 0))[0])
    return max(float(least), _SMALLEST_RITZ_VALUE)
