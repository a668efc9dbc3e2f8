"""When conjugate gradients may stop. Each rule estimates the error e, since a small residual can hide a large one.

The energy norm sqrt(e'Ce) is free of units, and no unknown is off by more than it times sqrt(C^-1[i, i]).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from vcest.linalg.rows import assign
from vcest.runtime.arrays import Floats

_RITZ_INTERVAL = 20  # iterations between estimates of the least eigenvalue, which cost more as they go on
_RITZ_SETTLED = 0.9  # an estimate that keeps this share of the last one has stopped falling fast
_SMALLEST_RITZ_VALUE = 1e-16  # below this it is rounding error

_SHORTEST_WINDOW = 3  # of iterations over which a rate of convergence is judged
_ENERGY_MARGIN = 1.5

_LEAST_FOR_SINGLE = 5e-5  # the tolerance at which a milestone may be kept in single precision
_MILESTONE = 3.0  # the fall of the residual from one milestone to the next
_LARGEST_ERROR_MARGIN = 3.0  # without it, the estimate was 0.6 to 3.4 times the truth on herds and on random models


@dataclass
class Course:
    """The scalars of the iteration so far. Each has an element for each column."""

    rz: list[Floats]  # r'M^-1 r at the start and after each iteration
    alphas: list[Floats] = field(default_factory=list)
    betas: list[Floats] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.alphas)

    def gain(self, start: int, stop: int) -> Floats:
        """By how much these iterations have lowered e'Ce (Hestenes and Stiefel 1952)."""
        return np.sum(np.multiply(self.alphas[start:stop], self.rz[start:stop]), axis=0)

    def least_ritz_value(self) -> float:
        """The least eigenvalue of any column's Lanczos matrix, which nears that of M^-1 C from above.

        The matrix is tridiagonal, with 1 / alpha[j] + beta[j - 1] / alpha[j - 1] on its diagonal, and
        sqrt(beta[j]) / alpha[j] beside it.
        """
        least = np.inf
        for alpha, beta in zip(np.transpose(self.alphas), np.transpose(self.betas)):
            was_active = alpha > 0
            if was_active.any():
                alpha = alpha[was_active]
                beta = beta[was_active]
                diagonal = 1 / alpha + np.append(0, (beta / alpha)[:-1])
                off_diagonal = (np.sqrt(beta) / alpha)[:-1]
                least = min(least, eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(0, 0))[0])
        return max(float(least), _SMALLEST_RITZ_VALUE)


class EnergyBound:
    """The energy norm is at most sqrt(r'M^-1 r / s), with s the least eigenvalue of M^-1 C.

    The iteration's own estimate of s is trusted once it has stopped falling fast. The other rules refine this one.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.error = 0.0  # the latest estimate, the largest over the columns
        self._least_eigenvalue = 1.0

    def is_met(self, course: Course, x: Floats) -> bool:
        """Update the error. It is called at the start, and after each iteration."""
        self.error, is_met = self._bound(course, self.tolerance)
        return is_met

    def give_up(self, course: Course, x: Floats) -> None:
        """Update the error when the iteration has to end without meeting the rule."""
        self._least_eigenvalue = min(self._least_eigenvalue, course.least_ritz_value())
        self.is_met(course, x)

    def _bound(self, course: Course, tolerance: float) -> tuple[float, bool]:
        """The bound, and whether it is surely within the tolerance."""
        rz = float(course.rz[-1].max())
        previous_estimate = self._least_eigenvalue
        is_promising = rz <= previous_estimate * tolerance**2
        if course.iterations and (is_promising or course.iterations % _RITZ_INTERVAL == 0):
            self._least_eigenvalue = min(previous_estimate, course.least_ritz_value())
        bound = float(np.sqrt(rz / self._least_eigenvalue))
        is_settled = course.iterations > 0 and self._least_eigenvalue > _RITZ_SETTLED * previous_estimate
        return bound, not rz or (bound <= tolerance and is_settled)


class EnergyEstimate(EnergyBound):
    """The energy norm, from what is left to gain if the gains keep falling at their recent rate.

    It is much nearer the truth than the bound, and can be below it. That suits samples, whose errors average out.
    With ``relative``, an error of that share of the whole step so far is enough too.
    """

    def __init__(self, tolerance: float, relative: float = 0.0) -> None:
        super().__init__(tolerance)
        self._relative = relative

    def is_met(self, course: Course, x: Floats) -> bool:
        if super().is_met(course, x):
            return True
        end = course.iterations
        window = max(end // 5, _SHORTEST_WINDOW)
        if end < 2 * window:
            return False
        earlier = course.gain(end - 2 * window, end - window)
        later = course.gain(end - window, end)
        is_active = course.rz[-1] > 0
        if (later < earlier)[is_active].all():
            remaining = later[is_active] ** 2 / (earlier - later)[is_active]
            estimate = _ENERGY_MARGIN * float(np.sqrt(remaining.max()))
            self.error = min(self.error, estimate)
            return estimate <= max(self.tolerance, self._relative * float(np.sqrt(course.gain(0, end).min())))
        return False


class RelativeFall(EnergyBound):
    """Each column's sqrt(r'M^-1 r) has fallen to this ``share`` of its start. That suits an M that is close to C."""

    def __init__(self, share: float) -> None:
        super().__init__(0.0)
        self._share = share

    def is_met(self, course: Course, x: Floats) -> bool:
        first, last = course.rz[0], course.rz[-1]
        self.error = float(np.sqrt(np.max(last / np.where(first > 0, first, 1), initial=0)))
        return self.error <= self._share


class _Milestone(NamedTuple):
    iteration: int
    residual: float
    x: Floats


class LargestError(EnergyBound):
    """The largest error of any unknown, for one column, in the units of ``largest_change(x, earlier_x)``.

    A milestone is passed whenever the residual has fallen to a third. If the error has fallen as the residual has, by
    the factor f, what is left of it is the change in x since the last milestone over f - 1. That is stated with a
    margin. ``largest_deviation(x)`` is the largest sqrt(C^-1[i, i]) in the same units, for the bound.
    """

    def __init__(
        self,
        tolerance: float,
        largest_change: Callable[[Floats, Floats], float],
        largest_deviation: Callable[[Floats], float],
    ) -> None:
        super().__init__(tolerance)
        self._largest_change = largest_change
        self._largest_deviation = largest_deviation
        self._deviation = 1.0
        self._milestone: _Milestone | None = None
        self._estimate = np.inf

    def is_met(self, course: Course, x: Floats) -> bool:
        residual = float(np.sqrt(course.rz[-1][0]))
        last = self._milestone
        if last is None:
            self._deviation = self._largest_deviation(x)
            self._milestone = _Milestone(
                0, residual, x.astype(np.float32 if self.tolerance >= _LEAST_FOR_SINGLE else float)
            )
        elif course.iterations >= last.iteration + _SHORTEST_WINDOW and 0 < _MILESTONE * residual <= last.residual:
            # The first fall is that of the quickest errors, and says nothing of the rest.
            if last.iteration:
                self._estimate = (
                    _LARGEST_ERROR_MARGIN * self._largest_change(x, last.x) / (last.residual / residual - 1)
                )
            self._deviation = self._largest_deviation(x)
            assign(last.x, x)
            self._milestone = _Milestone(course.iterations, residual, last.x)
        bound, is_met = self._bound(course, self.tolerance / self._deviation)
        self.error = min(self._estimate, bound * self._deviation)
        return is_met or self._estimate <= self.tolerance
