"""Maximising the REML likelihood, for every engine: the update, step control and convergence."""

import time
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from vcest.engines.base import Engine, Point, inner_products
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.params.schema import Reml
from vcest.reml.space import Space
from vcest.reml.step import best_step, is_inside, leap, slack, solve_scaled
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

_CAUTION = 0.1  # at first, a step leaves at least this share of each matrix
_FEW, _RESTARTS = 30, 8  # observations for each parameter, and the starts that are then added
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

    def __init__(self, space: Space, point: Point, update: str, iterative: bool) -> None:
        self.point, self.update, self.newton = point, update, None
        with journal.phase("working variates"):
            parts = [point.working(chart.number, chart.directions) for chart in space]
            self.f = np.concatenate([point.projected[:, :, :0], *parts], axis=-1)
            del parts
        one_solve = iterative and update == "augmented" and space.size
        if not one_solve:
            self.information  # noqa: B018  (it needs the factor, which the traces overwrite)
        traces = point.traces() if space.size else []
        expected = space.gather([np.tensordot(chart.directions, traces[chart.number]) for chart in space])
        self.score = (np.tensordot(point.projected[:, :, 0], self.f) - expected) / 2
        if one_solve:
            self.newton = point.augmented(self.f, 2 * self.score)
        else:
            del self.f

    @cached_property
    def information(self) -> Array:
        f, point = self.f, self.point
        if not f.size:
            return np.zeros((0, 0))
        products = inner_products(f, point.project(f)) if self.update == "standard" else point.absorb(f)
        return (products + products.T) / 4

    @cached_property
    def steadied(self) -> Array:
        """The information, with just enough added to fix the parameters that the data cannot tell apart."""
        scale = np.sqrt(np.abs(self.information.diagonal()) + 1e-6)
        values, vectors = np.linalg.eigh(self.information / np.outer(scale, scale))
        return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(scale, scale)


def maximise(engine: Engine, settings: Reml) -> Fit:
    """With few observations for each parameter, a maximum on the boundary may not be the highest: try other starts."""
    space = Space(engine)
    fit = _Optimiser(engine, settings, space).run()
    sparse_data = engine.model.freedom < min(_FEW * space.size, 2000) and settings.update != "em"
    edge = any(np.linalg.eigvalsh(chart.matrix(fit.theta))[0] < 1e-4 for chart in space)
    restarts = _RESTARTS * (sparse_data and edge) if settings.restarts is None else settings.restarts
    if not fit.converged:
        return fit
    first, rng = fit.history[-1].log_likelihood, np.random.default_rng(0)
    for number in range(restarts):
        journal.progress(f"trying other starting values, {number + 1} of {restarts}")
        other = _Optimiser(engine, settings, space, space.at_random(rng)).run()
        if other.converged and other.history[-1].log_likelihood > fit.history[-1].log_likelihood + _NEGLIGIBLE:
            fit = other
    if (gain := fit.history[-1].log_likelihood - first) > 0:
        journal.warn(
            f"The likelihood has more than one maximum. The highest from {restarts + 1} starts is reported, {gain:.3g} "
            "above the first. The data say little about some components; reml.restarts sets how many starts are tried."
        )
    return fit


class _Optimiser:
    def __init__(self, engine: Engine, settings: Reml, space: Space, restart: Array | None = None) -> None:
        self.engine, self.settings, self.space, self.restart = engine, settings, space, restart
        self.caution = np.full(len(self.space.charts), _CAUTION)
        self.history: list[Iterate] = []
        self.scores: list[Array] = []
        self.reduced = any(chart.reduced for chart in space)
        if settings.update == "em" and self.reduced:
            where = engine.model.parameters.where("reml.update")
            raise InputError(f"{where}: EM cannot turn a matrix of reduced rank. Use the augmented update.")

    def run(self) -> Fit:
        limit = self.settings.max_iterations or (10_000 if self.settings.update == "em" else 200)
        clock, length = time.perf_counter(), 0.0
        theta, point = self._first_point()
        while True:
            slope = Slope(self.space, point, self.settings.update, self.engine.iterative)
            self.scores.append(slope.score)
            # With a reduced rank the full step may lead to a maximum that only the quadratic model has.
            share = (length or 1.0) if self.reduced else 1.0
            step = self._step(theta, slope, False, share)
            distance = (
                float(np.sqrt(abs(step @ (slope.score if step is slope.newton else slope.steadied @ step)))) / share
            )
            self.history.append(Iterate(theta, point.log_likelihood, distance, length, time.perf_counter() - clock))
            clock = time.perf_counter()
            self._report()
            arrived, going = distance < self.settings.tolerance, len(self.history) <= limit
            moved = self._leap(theta, slope, step) if going and (arrived or len(self.history) == 1) else None
            if not moved and (arrived or not going):
                return Fit(self.space, point, slope.information, self.history, arrived)
            moved = moved or self._advance(theta, slope, step if share == 1 and self.settings.update != "em" else None)
            if moved is None:
                return Fit(self.space, point, slope.information, self.history, bool(slope.score @ step < _NEGLIGIBLE))
            theta, point, length = moved
            del slope, moved

    def _report(self) -> None:
        number, last = len(self.history) - 1, self.history[-1]
        if self.restart is None and (number <= 50 or number % 50 == 0):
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
        if self.restart is not None and (point := self._evaluate(self.restart)):
            return self.restart, point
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

    def _bounds(self, theta: Array, cautious: bool) -> list[Array]:
        return [
            caution * chart.matrix(theta) + (1 - caution) * chart.floor * np.eye(chart.order)
            for chart, caution in zip(self.space, self.caution * cautious)
        ]

    def _step(self, theta: Array, slope: Slope, cautious: bool, length: float = 1.0) -> Array:
        """The step to take if ``cautious``, and otherwise the whole way to the optimum as it seems from here."""
        if not len(theta):
            return theta
        bounds, slow = self._bounds(theta, cautious), self._is_slow()
        if (
            slope.newton is not None
            and length == 1
            and not slow
            and is_inside(self.space, theta + slope.newton, bounds)
        ):
            return slope.newton
        if cautious and self.settings.update == "em":
            information = self._complete_information(theta)
        else:
            information = self._corrected(slope.steadied, theta) if slow else slope.steadied
        return best_step(self.space, theta, slope.score, information / length, bounds)

    def _advance(self, theta: Array, slope: Slope, whole: Array | None) -> tuple[Array, Point, float] | None:
        """Shorten the step until the likelihood does not fall. None if no step beyond rounding error does that."""
        length, now = 1.0, slope.point.log_likelihood
        rounding, bounds = 1e-8 + 1e-13 * abs(now), self._bounds(theta, True)
        for _ in range(15):
            allowed = (
                whole is not None and length == 1 and not self.reduced and is_inside(self.space, theta + whole, bounds)
            )
            step = whole if allowed and whole is not None else self._step(theta, slope, True, length)
            trial = self._evaluate(theta + step)
            gain, promised = (trial.log_likelihood - now if trial else -np.inf), slope.score @ step
            if trial and gain >= -rounding:
                # A matrix that keeps pressing on its bound is let down to the boundary ever faster.
                held = slack(self.space, theta + step, bounds) < 1e-3 * slack(self.space, theta, bounds) + 1e-7
                self.caution = np.where(held, self.caution ** (2 if length == 1 else 1), _CAUTION)
                return theta + step, trial, length
            del trial
            if promised < 100 * rounding:
                break
            length *= float(np.clip(promised / (2 * (promised - gain)), 0.1, 0.5))
        return None

    def _leap(self, theta: Array, slope: Slope, step: Array) -> tuple[Array, Point, float] | None:
        """With a reduced rank there may be several maxima: go to another if the model sees one, and it is higher."""
        if not self.reduced:
            return None
        other = leap(self.space, theta, slope.score, slope.steadied, self._bounds(theta, True))
        near, far = (d @ (slope.score - slope.steadied @ d / 2) for d in (step, other))
        trial = self._evaluate(theta + other) if far > near + 1e-3 else None
        return (
            (theta + other, trial, 1.0) if trial and trial.log_likelihood > slope.point.log_likelihood + near else None
        )

    def _earlier(self) -> list[Iterate]:
        return self.history[: len(self.scores) - 1][-6:]

    def _is_slow(self) -> bool:
        """Whether the average information has lately converged only linearly, near the optimum."""
        # An engine that iterates has to pay for the information, so it gives the plain update longer.
        if self.settings.update == "em" or len(self.scores) <= (20 if self.engine.iterative else 3):
            return False
        return any(0.1 * before.distance < after.distance < 1 for before, after in pairwise(self._earlier()))

    def _corrected(self, information: Array, theta: Array) -> Array:
        """Mended with the observed changes of the score within a standard error: BFGS, with Powell's damping."""
        thetas = [*(iterate.theta for iterate in self._earlier()), theta]
        original, changes = information, -np.diff(self.scores[-len(thetas) :], axis=0)
        for origin, step, change in zip(thetas, np.diff(thetas, axis=0), changes):
            expected = information @ step
            size = step @ expected
            if size > 1e-14 and (theta - origin) @ original @ (theta - origin) < 1:
                share = 1.0 if step @ change >= 0.2 * size else 0.8 * size / (size - step @ change)
                change = share * change + (1 - share) * expected
                if change @ solve_scaled(original, change) > 100 * step @ change:
                    continue  # no curvature explains so large a change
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
