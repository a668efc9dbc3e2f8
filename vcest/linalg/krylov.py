"""Preconditioned conjugate gradients that stop on an estimate of the error, not on the residual."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import ConvergenceError

Operator = Callable[[Array], Array]
Watch = Callable[[int, float, Array], None]
"""Told each iteration's number, error and solution."""


def reporting(name: str) -> Watch:
    return lambda iteration, error, x: journal.progress(f"{name} iteration {iteration}: error about {error:.1e}")


@dataclass(frozen=True)
class Iterated:
    solution: Array
    iterations: int
    error: float  # the largest over the columns
    converged: bool


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    right: Array,
    tolerance: float,
    max_iterations: int,
    start: Array | None = None,
    watch: Watch | None = None,
) -> Iterated:
    """Solve C X = B for each column of B, until the error e of each has sqrt(e'Ce) below ``tolerance``.

    That norm is free of units, and no unknown is off by more than it times sqrt(C^-1[i, i]). It is at
    most sqrt(r'M^-1 r / s), with s the least eigenvalue of M^-1 C, which the iteration's own
    Lanczos matrix estimates from above. The estimate is trusted once it has stopped falling fast.
    """
    x = np.zeros(right.shape) if start is None else start.copy()
    residual = right.copy() if start is None else right - multiply(x)
    direction = precondition(residual).copy()
    size = _dots(residual, direction)
    steps: list[Array] = []
    turns: list[Array] = []
    least, error = 1.0, float(np.sqrt(size.max()))
    while size.any():
        if len(steps) == max_iterations:
            least = min(least, _least_ritz_value(steps, turns))
            return Iterated(x, len(steps), float(np.sqrt(size.max() / least)), False)
        image = multiply(direction)
        energy = _dots(direction, image)
        if not (energy[size > 0] > 0).all():  # the matrix is not positive definite
            return Iterated(x, len(steps), error, False)
        steps.append(_ratio(size, energy))
        x += steps[-1] * direction
        image *= steps[-1]
        residual -= image
        smoothed = precondition(residual)
        size, before = _dots(residual, smoothed), size
        # A column solved to rounding rests, so that it cannot underflow while the others go on.
        size[size < (1e-12 * tolerance) ** 2] = 0
        turns.append(_ratio(size, before))
        direction *= turns[-1]
        direction += smoothed
        error = float(np.sqrt(size.max() / least))
        if watch:
            watch(len(steps), error, x)
        if error <= tolerance or len(steps) % 20 == 0:
            earlier, least = least, min(least, _least_ritz_value(steps, turns))
            error = float(np.sqrt(size.max() / least))
            if error <= tolerance and least > 0.9 * earlier:
                break
    return Iterated(x, len(steps), error, True)


def solve_closely(multiply: Operator, precondition: Operator, right: Array, name: str) -> Array:
    """To ten digits, whatever the scale: for a solve inside another iteration. ``name`` is the matrix's."""
    sizes = np.sqrt(np.abs(_dots(right, precondition(right)))) if right.size else np.zeros(right.shape[1])
    scaled = right / np.where(sizes > 0, sizes, 1)
    return converged(conjugate_gradients(multiply, precondition, scaled, 1e-10, 5000), name) * sizes


def converged(found: Iterated, name: str) -> Array:
    if not found.converged:
        raise ConvergenceError(
            f"an inner solve with {name} did not converge in {found.iterations:,} iterations: its error is about "
            f"{found.error:.2g}. Look for a matrix that is nearly singular, or effects that are nearly confounded."
        )
    return found.solution


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def _least_ritz_value(steps: list[Array], turns: list[Array]) -> float:
    least = np.inf
    for step, turn in zip(np.transpose(steps), np.transpose(turns)):
        step, turn = step[step > 0], turn[step > 0]
        if len(step):
            diagonal = 1 / step + np.append(0, (turn / step)[:-1])
            beside = (np.sqrt(turn) / step)[:-1]
            least = min(least, eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
    return max(float(least), 1e-16)
