"""Maximising the REML likelihood from one start, for every engine: the update, step control and convergence."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vcest.engines.base import SAMPLE_TOLERANCE, Engine, Evaluation
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.params.schema.methods import Reml
from vcest.reml.derivatives import Derivatives, complete_information, with_secants
from vcest.reml.parameterisation import Parameterisation
from vcest.reml.state import CAUTION, Fit, Iterate, OptimiserState
from vcest.reml.step import QuadraticModel, is_inside, margins
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError

NEGLIGIBLE = 1e-4
"""A gain in log-likelihood that rounding may keep from showing."""

AI_ITERATIONS = 200
"""The default limit, unless the update is EM."""

_EM_ITERATIONS = 10_000

# The distance to the optimum, in standard errors, at which the iteration ends.
_EXACT_TOLERANCE = 1e-5
_SAMPLED_TOLERANCE = 0.02
_PILOT_TOLERANCE = 0.2  # the first few Monte Carlo samples have that much noise
_ROUNDING_TOLERANCE = 0.02  # will do once rounding in the score keeps the distance from falling
_STALLED_ITERATES = 8

_SHORTENINGS = 15  # of one step, each by at least a half
_SECANT_ITERATES = 6  # that may correct the average information
_REPORTED = 50  # iterates; after these, one in as many
_FASTER_FALL = 1.5  # the power of the distance's last fall that its next one may well reach

NearEnd = Callable[[Parameterisation, Floats, Evaluation], None]
"""Given the theta and the evaluation of an iterate that may be the last, before its traces are found."""


class _Move(NamedTuple):
    """An accepted step."""

    theta: Floats
    evaluation: Evaluation | None  # there, if the step was checked by one
    length: float


def try_to_evaluate(engine: Engine, parameterisation: Parameterisation, theta: Floats) -> Evaluation | None:
    """None if theta is too extreme for the arithmetic."""
    try:
        evaluation = parameterisation.evaluate(theta)
    except NotPositiveDefiniteError:
        return None
    return evaluation if engine.sampled or np.isfinite(evaluation.log_likelihood) else None


class Optimiser:
    """Iterates from a state, which it updates. ``evaluation`` is the one at the state's theta, if that is at hand.

    An evaluation may fill most of the memory, so each is let go before the next one is made, or once its factor is.
    """

    def __init__(
        self,
        engine: Engine,
        settings: Reml,
        parameterisation: Parameterisation,
        state: OptimiserState,
        evaluation: Evaluation | None = None,
        quiet: bool = False,
    ) -> None:
        self._engine = engine
        self._parameterisation = parameterisation
        self._state = state
        self._next_evaluation = evaluation
        self._quiet = quiet
        self._settings = settings
        self._is_em = self._settings.update == "em"
        self._limit = self._settings.max_iterations or (_EM_ITERATIONS if self._is_em else AI_ITERATIONS)
        self._clock = time.perf_counter()
        if self._is_em and (parameterisation.correlations or not parameterisation.is_linear):
            where = engine.model.where("reml.update")
            raise InputError(
                f"{where}: EM cannot turn a matrix of reduced rank, nor fit factors, ar1 or log_linear. Use the "
                "augmented update."
            )

    @property
    def is_pilot(self) -> bool:
        """Whether this is the rough first round of an engine that can refine itself. Another always follows."""
        return self._engine.can_refine and not self._state.round_start

    @property
    def _tolerance(self) -> float:
        tolerance = self._settings.tolerance or (_SAMPLED_TOLERANCE if self._engine.sampled else _EXACT_TOLERANCE)
        return max(tolerance, _PILOT_TOLERANCE) if self.is_pilot else tolerance

    def run(self, save: Callable[[OptimiserState], None] | None = None, near_end: NearEnd | None = None) -> Fit:
        """Until it converges or gives up. ``save`` is called after each step."""
        self._clock = time.perf_counter()
        while True:
            fit = self._iterate(near_end)
            if fit:
                return fit
            if save:
                save(self._state)

    def begin_round(self, history: list[Iterate]) -> None:
        """Prepare to run again from the end of this history, after the engine was refined."""
        self._state.history = history
        self._state.round_start = len(history)
        self._state.length = 0.0

    def _iterate(self, near_end: NearEnd | None) -> Fit | None:
        """Take one step, or else return the fit."""
        state = self._state
        derivatives = self._differentiate(near_end)
        # With a non-linear structure the full step may lead to a maximum that only the quadratic model has.
        length = 1.0
        if not self._parameterisation.is_linear and state.length:
            length = state.length
        step = self._step(derivatives, cautious=False, length=length)
        distance = derivatives.in_standard_errors(step) / length
        history = [*state.history, self._record(derivatives, distance)]

        has_arrived = distance < self._tolerance or self._has_stalled(history)
        if len(history) > self._limit:
            return self._fit(derivatives, history, has_arrived)
        move = None
        if has_arrived or len(history) == 1:
            move = self._to_higher_maximum(derivatives, step)
        if move is None and has_arrived:
            return self._fit(derivatives, history, converged=True)
        if move is None:
            move = self._advance(derivatives, step if length == 1 and not self._is_em else None)
        if move is None:
            return self._fit(derivatives, history, converged=bool(derivatives.score @ step < NEGLIGIBLE))

        state.theta = move.theta
        state.length = move.length
        state.history = history
        self._next_evaluation = move.evaluation
        return None

    def _has_stalled(self, history: list[Iterate]) -> bool:
        """Whether the iterates hunt around the optimum without coming nearer, as they may on several boundaries."""
        if self._is_em or self._settings.tolerance or self._engine.sampled or len(history) <= _STALLED_ITERATES:
            return False
        distances = [iterate.distance for iterate in history]
        recent, before = distances[-_STALLED_ITERATES:], distances[:-_STALLED_ITERATES]
        return max(recent) < _ROUNDING_TOLERANCE and min(recent) > min(before) / 2

    def _differentiate(self, near_end: NearEnd | None) -> Derivatives:
        """At the state's theta."""
        evaluation = self._next_evaluation or self._parameterisation.evaluate(self._state.theta)
        self._next_evaluation = None
        if near_end and self._may_be_last():
            began = time.perf_counter()
            near_end(self._parameterisation, self._state.theta, evaluation)
            self._clock += time.perf_counter() - began  # it is no part of the iterate
        update = self._settings.update
        return Derivatives(self._parameterisation, evaluation, update, self._engine.iterative, self._sample_tolerance())

    def _may_be_last(self) -> bool:
        """Whether the iterate at hand is at the limit, or may have arrived, by how the distance last fell."""
        if len(self._state.history) >= self._limit:
            return True
        distances = [iterate.distance for iterate in self._state.this_round[-2:]]
        if len(distances) < 2:
            return False
        before, last = distances
        return last ** (1 + _FASTER_FALL) < self._tolerance * before**_FASTER_FALL

    def _sample_tolerance(self) -> float:
        """A solve that starts from the last iterate's solution lags behind by its error, and so does the score.

        That error has to be small beside the step, or the iteration hunts around the optimum.
        """
        iterates = self._state.this_round
        if not iterates:
            return SAMPLE_TOLERANCE
        return float(np.clip(0.1 * iterates[-1].distance, self._tolerance / 4, 0.5))

    def _record(self, derivatives: Derivatives, distance: float) -> Iterate:
        """The history's line for the state's theta, which is reported too."""
        state = self._state
        log_likelihood = derivatives.evaluation.log_likelihood
        number = len(state.history)
        if not self._quiet and (number <= _REPORTED or number % _REPORTED == 0):
            likelihood = "" if self._engine.sampled else f"log-likelihood {log_likelihood:.6f}, "
            journal.note(f"iterate {number}: {likelihood}{distance:.1e} standard errors to go")
        began = self._clock
        self._clock = time.perf_counter()
        return Iterate(state.theta, derivatives.score, log_likelihood, distance, state.length, self._clock - began)

    def _fit(self, derivatives: Derivatives, history: list[Iterate], converged: bool) -> Fit:
        return Fit(
            self._parameterisation,
            derivatives.evaluation,
            derivatives.average_information,
            derivatives.trace_samples,
            history,
            converged,
        )

    def _caution(self, cautious: bool) -> Floats:
        """Unless ``cautious``, a step may go right down to the floors."""
        return self._state.caution * cautious

    def _step(self, derivatives: Derivatives, cautious: bool, length: float) -> Floats:
        """The step to take if ``cautious``, and otherwise the whole way to the optimum as it seems from here.

        A ``length`` below 1 shortens it by dividing the information, so that the step still follows the boundary.
        """
        theta = self._state.theta
        if not len(theta):
            return theta
        caution = self._caution(cautious)
        slow = self._slow_iterates()
        newton_step = derivatives.newton_step
        is_plain = length == 1 and not slow
        if is_plain and newton_step is not None and is_inside(self._parameterisation, theta, newton_step, caution):
            return newton_step
        if cautious and self._is_em:
            information = complete_information(self._parameterisation, theta)
        else:
            thetas = [*(iterate.theta for iterate in slow), theta]
            scores = [*(iterate.score for iterate in slow), derivatives.score]
            information = with_secants(derivatives.regularised_information, thetas, scores)
        return QuadraticModel(self._parameterisation, theta, derivatives.score, information / length).best_step(caution)

    def _slow_iterates(self) -> list[Iterate]:
        """The last few, if the average information has converged only linearly among them, near the optimum."""
        iterates = self._state.this_round
        # An exact engine that iterates has to pay for the information, so it gives the plain update longer.
        patience = 20 if self._engine.iterative and not self._engine.sampled else 2
        if self._is_em or len(iterates) < patience:
            return []
        slow_rate = 0.3 if self._engine.sampled else 0.1
        recent = iterates[-_SECANT_ITERATES:]
        if any(slow_rate * before.distance < after.distance < 1 for before, after in pairwise(recent)):
            return recent
        return []

    def _advance(self, derivatives: Derivatives, whole_step: Floats | None) -> _Move | None:
        """Shorten the step until the likelihood does not fall. None if no step beyond rounding error does that.

        ``whole_step`` is the best one at full length within the floors alone, if that is known.
        """
        if self._engine.sampled:
            length = self._length_from_scores(derivatives.score)
            return self._accept(self._cautious_step(derivatives, whole_step, length), None, length)
        log_likelihood = derivatives.evaluation.log_likelihood
        rounding = 1e-8 + 1e-13 * abs(log_likelihood)
        length = 1.0
        for _ in range(_SHORTENINGS):
            step = self._cautious_step(derivatives, whole_step, length)
            trial = try_to_evaluate(self._engine, self._parameterisation, self._state.theta + step)
            gain = trial.log_likelihood - log_likelihood if trial else -np.inf
            if gain >= -rounding:
                return self._accept(step, trial, length)
            del trial  # before the next one takes as much memory
            promised = derivatives.score @ step
            if promised < 100 * rounding:
                break
            top_of_parabola = promised / (2 * (promised - gain))
            length *= float(np.clip(top_of_parabola, 0.1, 0.5))
        return None

    def _cautious_step(self, derivatives: Derivatives, whole_step: Floats | None, length: float) -> Floats:
        state = self._state
        if whole_step is None or length < 1:
            return self._step(derivatives, cautious=True, length=length)
        if is_inside(self._parameterisation, state.theta, whole_step, state.caution):
            return whole_step
        return self._step(derivatives, cautious=True, length=length)

    def _accept(self, step: Floats, evaluation: Evaluation | None, length: float) -> _Move:
        """Update the caution: a matrix that keeps pressing on its bound is let down to the boundary ever faster."""
        state = self._state
        before = margins(self._parameterisation, state.theta, np.zeros(len(step)), state.caution)
        after = margins(self._parameterisation, state.theta, step, state.caution)
        is_pressing = after < 1e-3 * before + 1e-7
        lowered = state.caution**2 if length == 1 else state.caution
        state.caution = np.where(is_pressing, lowered, CAUTION)
        return _Move(state.theta + step, evaluation, length)

    def _length_from_scores(self, score: Floats) -> float:
        """Without a likelihood, the scores at both ends of the last step tell whether it overshot."""
        state = self._state
        if not state.this_round:
            return 1.0
        previous = state.history[-1]
        step = state.theta - previous.theta
        if score @ step < -0.7 * previous.score @ step:
            return max(state.length / 2, 1 / 16)
        return min(1.0, 1.5 * state.length)

    def _to_higher_maximum(self, derivatives: Derivatives, step: Floats) -> _Move | None:
        """A non-linear structure may have several maxima: go to another if the model sees one, and it is higher."""
        if self._parameterisation.is_linear or self._engine.sampled:
            return None
        theta = self._state.theta
        model = QuadraticModel(self._parameterisation, theta, derivatives.score, derivatives.regularised_information)
        far_step = model.far_step(self._state.caution)
        near_gain = derivatives.predicted_gain(step)
        if derivatives.predicted_gain(far_step) <= near_gain + 1e-3:
            return None
        trial = try_to_evaluate(self._engine, self._parameterisation, theta + far_step)
        if trial and trial.log_likelihood > derivatives.evaluation.log_likelihood + near_gain:
            return _Move(theta + far_step, trial, 1.0)
        return None
