"""Maximising the REML likelihood, for every engine: the update, step control and convergence."""

import time
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.params.schema import Reml
from vcest.reml.engine import Engine, Point, inner_products
from vcest.reml.space import Space
from vcest.reml.step import best_step
from vcest.runtime import journal
from vcest.runtime.arrays import Array

_CAUTION = 0.1  # at first, a step leaves at least this share of each matrix
_NEGLIGIBLE = 1e-4  # a promised gain in log-likelihood that rounding may keep from showing


@dataclass(frozen=True)
class Iterate:
    theta: Array
    log_likelihood: float
    distance: float  # to the optimum, in standard errors
    length: float  # of the step that led here, as a share of the full step
    seconds: float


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


class Slope:
    """The score and the average information F'PF / 2 at a point (Gilmour, Thompson and Cullis 1995).

    The standard update solves the equations for each column of F. The augmented update (Thompson 2019)
    borders them with F, and the last block of the bordered factor is F'PF.
    """

    def __init__(self, space: Space, point: Point, update: str) -> None:
        self.space = space
        if not space.size:
            self.information, self.score = np.zeros((0, 0)), np.zeros(0)
            return
        with journal.phase("working variates"):
            f = np.concatenate([point.working(chart.number, chart.directions) for chart in space], axis=-1)
        products = inner_products(f, point.project(f)) if update == "standard" else point.absorb(f)
        self.information = (products + products.T) / 4
        traces = point.traces()
        expected = space.gather([np.tensordot(chart.directions, traces[chart.number]) for chart in space])
        self.score = (inner_products(f, point.projected)[:, 0] - expected) / 2

    @cached_property
    def steadied(self) -> Array:
        """The information, with just enough added to fix the parameters that the data cannot tell apart."""
        scale = np.sqrt(np.abs(self.information.diagonal()) + 1e-6)
        values, vectors = np.linalg.eigh(self.information / np.outer(scale, scale))
        return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(scale, scale)


def maximise(engine: Engine, settings: Reml) -> Fit:
    return _Optimiser(engine, settings).run()


class _Optimiser:
    def __init__(self, engine: Engine, settings: Reml) -> None:
        self.engine, self.settings, self.space = engine, settings, Space(engine)
        self.caution = np.full(len(self.space.charts), _CAUTION)
        self.history: list[Iterate] = []
        self.scores: list[Array] = []

    def run(self) -> Fit:
        limit = self.settings.max_iterations or (10_000 if self.settings.update == "em" else 200)
        clock, length = time.perf_counter(), 0.0
        theta, point = self._first_point()
        while True:
            slope = Slope(self.space, point, self.settings.update)
            self.scores.append(slope.score)
            information = self._corrected(slope.steadied, theta)
            step = self._step(theta, slope.score, information, cautious=False)[0]
            distance = float(np.sqrt(step @ slope.steadied @ step))
            self.history.append(Iterate(theta, point.log_likelihood, distance, length, time.perf_counter() - clock))
            clock = time.perf_counter()
            self._report()
            if distance < self.settings.tolerance or len(self.history) > limit:
                return Fit(self.space, point, slope.information, self.history, distance < self.settings.tolerance)
            if self.settings.update == "em":
                information = self._complete_information(theta)
            moved = self._advance(theta, point, slope.score, information)
            if moved is None:
                settled = slope.score @ step < _NEGLIGIBLE
                return Fit(self.space, point, slope.information, self.history, bool(settled))
            theta, point, length = moved

    def _report(self) -> None:
        number, last = len(self.history) - 1, self.history[-1]
        if number <= 50 or number % 50 == 0:
            journal.note(
                f"iterate {number}: log-likelihood {last.log_likelihood:.6f}, {last.distance:.1e} standard errors to go"
            )

    def _evaluate(self, theta: Array) -> Point | None:
        try:
            point = self.engine.evaluate(self.space.roots(theta))
        except NotPositiveDefiniteError:
            return None
        return point if np.isfinite(point.log_likelihood) else None

    def _first_point(self) -> tuple[Array, Point]:
        """The user's starting values, unless they are far off the data's scale and the data's own fit better."""
        theta, fallback = self.space.from_user(), self.space.from_data()
        spectra = [np.linalg.eigvalsh(chart.matrix(theta)) for chart in self.space]
        residual = [
            values for chart, values in zip(self.space, spectra) if self.space.model.matrices[chart.number].is_residual
        ]
        doubtful = any(values[-1] > 10 for values in spectra) or any(values[0] < 0.02 for values in residual)
        point = self._evaluate(theta)
        if not np.array_equal(theta, fallback) and (point is None or doubtful):
            theirs = point.log_likelihood if point else -np.inf
            del point
            point = self._evaluate(fallback)
            if point and point.log_likelihood > theirs:
                journal.note("The given starting values are far from the data's scale; starting from the data instead")
                return fallback, point
            del point
            point = self._evaluate(theta)
        if point is None:
            raise NotPositiveDefiniteError(-1)
        return theta, point

    def _step(self, theta: Array, score: Array, information: Array, cautious: bool) -> tuple[Array, Array]:
        if not len(theta):
            return theta, np.zeros(0, bool)
        bounds = []
        for chart, caution in zip(self.space, self.caution * cautious):
            bounds.append(caution * chart.matrix(theta) + (1 - caution) * chart.floor * np.eye(chart.order))
        return best_step(self.space, theta, score, information, bounds)

    def _advance(
        self, theta: Array, point: Point, score: Array, information: Array
    ) -> tuple[Array, Point, float] | None:
        """Shorten the step until the likelihood does not fall. None if no step that can be told from rounding does."""
        length, rounding = 1.0, 1e-8 + 1e-13 * abs(point.log_likelihood)
        for _ in range(15):
            step, held = self._step(theta, score, information / length, cautious=True)
            trial = self._evaluate(theta + step)
            gain, promised = (trial.log_likelihood - point.log_likelihood if trial else -np.inf), score @ step
            if trial and gain >= -rounding:
                # A matrix that keeps pressing on its bound is let down to the boundary ever faster.
                self.caution = np.where(held, self.caution ** (2 if length == 1 else 1), _CAUTION)
                return theta + step, trial, length
            del trial
            if promised < 100 * rounding:
                break
            length *= float(np.clip(promised / (2 * (promised - gain)), 0.1, 0.5))
        return None

    def _corrected(self, information: Array, theta: Array) -> Array:
        """Where the average information converges slowly near the optimum, mend it with the observed changes of score.

        These are BFGS updates with Powell's damping. With ample data they are never needed.
        """
        recent = self.history[-6:]
        if self.settings.update == "em" or len(self.history) < 3:
            return information
        if all(after.distance < 0.1 * before.distance or after.distance > 1 for before, after in pairwise(recent)):
            return information
        thetas, scores = [*(iterate.theta for iterate in recent), theta], self.scores[-len(recent) - 1 :]
        original = information
        for origin, step, change in zip(thetas, np.diff(thetas, axis=0), -np.diff(scores, axis=0)):
            expected = information @ step
            size = step @ expected
            if size > 1e-14 and (theta - origin) @ original @ (theta - origin) < 1:
                share = 1.0 if step @ change >= 0.2 * size else 0.8 * size / (size - step @ change)
                change = share * change + (1 - share) * expected
                information = (
                    information + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / size
                )
        return information

    def _complete_information(self, theta: Array) -> Array:
        """The information if the random effects were observed. Scoring with it is the EM step."""
        model, blocks = self.space.model, []
        counts = [effect.related.precision.size - effect.related.groups for effect in model.random]
        counts += list(np.bincount(model.observations.residual_class))
        for chart in self.space:
            blocks.append(counts[chart.number] / 2 * chart.curvature(np.linalg.inv(chart.matrix(theta))))
        return block_diag(*blocks)
