"""Where the optimiser starts, and when it runs again: from other values, or with more samples."""

import numpy as np

from vcest.engines.base import Engine, Point
from vcest.engines.monte_carlo import MonteCarloEngine
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.reml.checkpoint import RemlCheckpoint
from vcest.reml.estimates import entries, sampling_spread
from vcest.reml.optimiser import CAUTION, NEGLIGIBLE, Fit, Optimiser, State, evaluate, is_pilot
from vcest.reml.space import Space
from vcest.runtime import journal
from vcest.runtime.arrays import Array

_FEW, _RESTARTS = 30, 8  # observations for each parameter, and the starts that are then added
_SHARE, _MOST_SAMPLES = 0.1, 3000  # of the standard error that the Monte Carlo error may be


def maximise(engine: Engine, checkpoint: RemlCheckpoint | None = None) -> Fit:
    space = Space(engine)
    state = checkpoint.load() if checkpoint else None
    first = [] if state else [_first_point(engine, space)]
    state = state or _state(space, first[0][0])

    def climb() -> Fit:
        optimiser = Optimiser(engine, space, state)
        save = checkpoint.save if checkpoint else lambda state: None
        return optimiser.run(first.pop()[1] if first else engine.evaluate(space.roots(state.theta)), save)

    fit = climb()
    while (
        isinstance(engine, MonteCarloEngine)
        and fit.converged
        and (_add_samples(engine, fit) or is_pilot(engine, state))
    ):
        state.history, state.settled, state.length = fit.history, len(fit.history), 0.0
        del fit
        fit = climb()
    return _best_of_restarts(engine, fit) if fit.converged and not engine.sampled else fit


def _state(space: Space, theta: Array) -> State:
    return State(theta, np.full(len(space.charts), CAUTION))


def _first_point(engine: Engine, space: Space) -> tuple[Array, Point]:
    """The user's starting values, unless they are far off the data's scale and the data's own fit better."""
    theta, fallback = space.from_user(), space.from_data()
    spectra = [
        (np.linalg.eigvalsh(chart.matrix(theta)), space.model.matrices[chart.number].is_residual) for chart in space
    ]
    doubtful = any(values[-1] > 10 or (residual and values[0] < 0.02) for values, residual in spectra)
    point = None if doubtful and engine.sampled else evaluate(engine, space, theta)
    if not np.array_equal(theta, fallback) and (point is None or doubtful):
        theirs = point.log_likelihood if point else -np.inf
        del point
        point = evaluate(engine, space, fallback)
        if point and not point.log_likelihood <= theirs:
            journal.note("The given starting values are far from the data's scale; starting from the data instead")
            return fallback, point
        del point
        point = evaluate(engine, space, theta)
    if point is None:
        raise NotPositiveDefiniteError(-1)
    return theta, point


def _best_of_restarts(engine: Engine, fit: Fit) -> Fit:
    """With few observations for each parameter, a maximum on the boundary may not be the highest."""
    space, settings = fit.space, engine.model.parameters.reml
    sparse_data = engine.model.residual_df < min(_FEW * space.size, 2000) and settings.update != "em"
    edge = any(np.linalg.eigvalsh(chart.matrix(fit.theta))[0] < 1e-4 for chart in space)
    restarts = _RESTARTS * (sparse_data and edge) if settings.restarts is None else settings.restarts
    first, rng = fit.history[-1].log_likelihood, np.random.default_rng(settings.seed)
    for number in range(restarts):
        journal.progress(f"trying other starting values, {number + 1} of {restarts}")
        state = _state(space, space.at_random(rng))
        point = evaluate(engine, space, state.theta)
        other = point and Optimiser(engine, space, state, quiet=True).run(point)
        if other and other.converged and other.history[-1].log_likelihood > fit.history[-1].log_likelihood + NEGLIGIBLE:
            fit = other
    if (gain := fit.history[-1].log_likelihood - first) > 0:
        journal.warn(
            f"The likelihood has more than one maximum. The highest from {restarts + 1} starts is reported, {gain:.3g} "
            "above the first. The data say little about some components; reml.restarts sets how many starts are tried."
        )
    return fit


def _add_samples(engine: MonteCarloEngine, fit: Fit) -> bool:
    """Unless the user fixed their number, until each Monte Carlo error is under a tenth of its standard error."""
    spread, noise, _ = sampling_spread(fit)
    errors, noises = (sum((entries(change) ** 2 for change in changes), np.zeros(1)) for changes in (spread, noise))
    worst = float(np.sqrt(np.max(noises / np.maximum(errors, 1e-300))))
    if worst < _SHARE or engine.model.parameters.reml.samples:
        return False
    if engine.samples >= _MOST_SAMPLES:
        journal.warn(
            f"After {engine.samples:,} samples a Monte Carlo error is still {worst:.2f} of its standard error. "
            "Set reml.samples."
        )
        return False
    engine.grow(min(int(engine.samples * 1.2 * (worst / _SHARE) ** 2), _MOST_SAMPLES))
    journal.note(f"A Monte Carlo error is {worst:.2f} of its standard error; going on with {engine.samples} samples")
    return True
