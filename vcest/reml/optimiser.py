"""Climbing the REML likelihood, for every engine: the update, step control and convergence."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from vcest.engines.base import Engine, Point
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.reml.slope import Slope, complete_information, corrected
from vcest.reml.space import Space
from vcest.reml.step import best_step, is_inside, leap, slack
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

CAUTION = 0.1
"""At first, a step leaves at least this share of each matrix."""
PILOT = 0.2
"""How close the first few Monte Carlo samples take the estimates, in standard errors. They have that much noise."""
NEGLIGIBLE = 1e-4
"""A gain in log-likelihood that rounding may keep from showing."""


@dataclass(frozen=True)
class Iterate:
    theta: Array
    score: Array
    log_likelihood: float  # NaN from an engine that has none
    distance: float  # to the optimum, in standard errors
    length: float  # of the step that led here, as a share of the full step
    seconds: float


@dataclass
class State:
    """All that the climb knows on reaching ``theta``. A checkpoint holds this."""

    theta: Array
    caution: Array
    length: float = 0.0
    history: list[Iterate] = field(default_factory=list)
    settled: int = 0  # iterates before this one were made with other Monte Carlo samples


@dataclass(frozen=True)
class Fit:
    space: Space
    point: Point
    information: Array
    history: list[Iterate]
    converged: bool

    @property
    def theta(self) -> Array:
        return self.history[-1].theta


def evaluate(engine: Engine, space: Space, theta: Array) -> Point | None:
    try:
        point = engine.evaluate(space.roots(theta))
    except NotPositiveDefiniteError:
        return None
    return point if engine.sampled or np.isfinite(point.log_likelihood) else None


def is_pilot(engine: Engine, state: State) -> bool:
    """Whether the climb is on the first few Monte Carlo samples, which another always follows."""
    return engine.sampled and not engine.model.parameters.reml.samples and not state.settled


class Optimiser:
    def __init__(self, engine: Engine, space: Space, state: State, quiet: bool = False) -> None:
        self.engine, self.space, self.state, self.quiet = engine, space, state, quiet
        self.settings = settings = engine.model.parameters.reml
        self.reduced = any(chart.reduced for chart in space)
        self.limit = settings.max_iterations or (10_000 if settings.update == "em" else 200)
        self.tolerance = settings.tolerance or (0.02 if engine.sampled else 1e-5)
        if is_pilot(engine, state):
            self.tolerance = max(self.tolerance, PILOT)
        if settings.update == "em" and self.reduced:
            where = engine.model.parameters.where("reml.update")
            raise InputError(f"{where}: EM cannot turn a matrix of reduced rank. Use the augmented update.")

    def run(self, point: Point, save: Callable[[State], None] = lambda state: None) -> Fit:
        """From ``point``, which is at the state's theta."""
        state, clock = self.state, time.perf_counter()
        while True:
            self.engine.allowance = self._allowance()
            slope = Slope(self.space, point, self.settings.update, self.engine.iterative)
            # With a reduced rank the full step may lead to a maximum that only the quadratic model has.
            share = (state.length or 1.0) if self.reduced else 1.0
            step = self._step(slope, False, share)
            distance = (
                float(np.sqrt(abs(step @ (slope.score if step is slope.newton else slope.steadied @ step)))) / share
            )
            iterate = Iterate(
                state.theta, slope.score, point.log_likelihood, distance, state.length, time.perf_counter() - clock
            )
            clock, history = time.perf_counter(), [*state.history, iterate]
            self._report(history)
            arrived, going = distance < self.tolerance, len(history) <= self.limit
            moved = self._leap(slope, step) if going and (arrived or len(history) == 1) else None
            if not moved and (arrived or not going):
                return Fit(self.space, point, slope.information, history, arrived)
            moved = moved or self._advance(slope, step if share == 1 and self.settings.update != "em" else None)
            if moved is None:
                return Fit(self.space, point, slope.information, history, bool(slope.score @ step < NEGLIGIBLE))
            state.theta, trial, state.length = moved
            state.history = history
            save(state)
            del slope, moved, point
            point = trial or self.engine.evaluate(self.space.roots(state.theta))
            del trial

    def _allowance(self) -> float:
        """A solve that starts from the last iterate's solution lags behind by its error, and so does the score.

        That error has to be small beside the step, or the iteration hunts around the optimum.
        """
        recent = self.state.history[self.state.settled :]
        return float(np.clip(0.1 * recent[-1].distance, self.tolerance / 4, 0.5)) if recent else 0.1

    def _report(self, history: list[Iterate]) -> None:
        number, last = len(history) - 1, history[-1]
        if not self.quiet and (number <= 50 or number % 50 == 0):
            likelihood = "" if self.engine.sampled else f"log-likelihood {last.log_likelihood:.6f}, "
            journal.note(f"iterate {number}: {likelihood}{last.distance:.1e} standard errors to go")

    def _bounds(self, cautious: bool) -> list[Array]:
        return [
            caution * chart.matrix(self.state.theta) + (1 - caution) * chart.floor * np.eye(chart.order)
            for chart, caution in zip(self.space, self.state.caution * cautious)
        ]

    def _step(self, slope: Slope, cautious: bool, length: float = 1.0) -> Array:
        """The step to take if ``cautious``, and otherwise the whole way to the optimum as it seems from here."""
        theta = self.state.theta
        if not len(theta):
            return theta
        bounds, recent = self._bounds(cautious), self._slow_iterates()
        if (
            slope.newton is not None
            and length == 1
            and not recent
            and is_inside(self.space, theta + slope.newton, bounds)
        ):
            return slope.newton
        if cautious and self.settings.update == "em":
            information = complete_information(self.space, theta)
        else:
            information = corrected(
                slope.steadied, [*(it.theta for it in recent), theta], [*(it.score for it in recent), slope.score]
            )
        return best_step(self.space, theta, slope.score, information / length, bounds)

    def _slow_iterates(self) -> list[Iterate]:
        """The last few, if the average information has converged only linearly among them, near the optimum."""
        history = self.state.history[self.state.settled :]
        # An engine that iterates has to pay for the information, so it gives the plain update longer.
        if self.settings.update == "em" or len(history) < (
            20 if self.engine.iterative and not self.engine.sampled else 3
        ):
            return []
        slow = 0.3 if self.engine.sampled else 0.1
        return history[-6:] * any(
            slow * before.distance < after.distance < 1 for before, after in pairwise(history[-6:])
        )

    def _advance(self, slope: Slope, whole: Array | None) -> tuple[Array, Point | None, float] | None:
        """Shorten the step until the likelihood does not fall. None if no step beyond rounding error does that."""
        theta, now, bounds = self.state.theta, slope.point.log_likelihood, self._bounds(True)
        length, rounding = self._blind_length(slope) if self.engine.sampled else 1.0, 1e-8 + 1e-13 * abs(now)
        for _ in range(15):
            allowed = whole is not None and length == 1 and is_inside(self.space, theta + whole, bounds)
            step = whole if allowed and whole is not None else self._step(slope, True, length)
            trial = None if self.engine.sampled else evaluate(self.engine, self.space, theta + step)
            gain, promised = (trial.log_likelihood - now if trial else -np.inf), slope.score @ step
            if self.engine.sampled or gain >= -rounding:
                # A matrix that keeps pressing on its bound is let down to the boundary ever faster.
                held = slack(self.space, theta + step, bounds) < 1e-3 * slack(self.space, theta, bounds) + 1e-7
                self.state.caution = np.where(held, self.state.caution ** (2 if length == 1 else 1), CAUTION)
                return theta + step, trial, length
            del trial
            if promised < 100 * rounding:
                break
            length *= float(np.clip(promised / (2 * (promised - gain)), 0.1, 0.5))
        return None

    def _blind_length(self, slope: Slope) -> float:
        """Without a likelihood, the scores at both ends of the last step tell whether it overshot."""
        state = self.state
        if len(state.history) <= state.settled:
            return 1.0
        step = state.theta - state.history[-1].theta
        overshot = slope.score @ step < -0.7 * state.history[-1].score @ step
        return max(state.length / 2, 1 / 16) if overshot else min(1.0, 1.5 * state.length)

    def _leap(self, slope: Slope, step: Array) -> tuple[Array, Point | None, float] | None:
        """With a reduced rank there may be several maxima: go to another if the model sees one, and it is higher."""
        if not self.reduced or self.engine.sampled:
            return None
        theta = self.state.theta
        other = leap(self.space, theta, slope.score, slope.steadied, self._bounds(True))
        near, far = (d @ (slope.score - slope.steadied @ d / 2) for d in (step, other))
        trial = evaluate(self.engine, self.space, theta + other) if far > near + 1e-3 else None
        return (
            (theta + other, trial, 1.0) if trial and trial.log_likelihood > slope.point.log_likelihood + near else None
        )
