"""Where the optimiser starts, and when it runs again: from other values, or with a refined engine."""

from dataclasses import replace

import numpy as np

from vcest.engines.base import Engine, Evaluation
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.model.model import Model
from vcest.params.schema.methods import Reml
from vcest.reml.checkpoint import RemlCheckpoint
from vcest.reml.optimiser import NEGLIGIBLE, NearEnd, Optimiser, try_to_evaluate
from vcest.reml.parameterisation import Parameterisation
from vcest.reml.state import Fit, OptimiserState
from vcest.reml.uncertainty import uncertainty_of
from vcest.runtime import journal
from vcest.runtime.arrays import Floats

_RESTARTS = 8
_RESTARTS_OF_LARGE_FACTORS = 3
_FEW_FOR_EACH_PARAMETER = 30  # residual degrees of freedom, below which a second maximum is not rare
_MOST_FOR_RESTARTS = 2000  # residual degrees of freedom, above which restarts are too dear to be the default

# Eigenvalues of a standardised matrix, for which 1 is the phenotypic variance.
_NEAR_BOUNDARY = 1e-4
_LARGEST_PLAUSIBLE = 10
_LEAST_PLAUSIBLE_RESIDUAL = 0.02


def maximise(
    engine: Engine, settings: Reml, checkpoint: RemlCheckpoint | None = None, near_end: NearEnd | None = None
) -> Fit:
    """The REML fit of the engine's model. It goes on from the checkpoint if that holds a state, and saves to it."""
    optimiser = _first_optimiser(engine, settings, checkpoint)
    save = checkpoint.save if checkpoint else None
    fit = optimiser.run(save, near_end)
    while engine.can_refine and fit.converged:
        was_pilot = optimiser.is_pilot
        is_refined = engine.refine(uncertainty_of(fit, roughly=was_pilot).largest_monte_carlo_share())
        if engine.has_fallen_short:
            return replace(fit, converged=False)
        if not is_refined and not was_pilot:
            break
        optimiser.begin_round(fit.history)
        del fit  # its evaluation, before the next one takes as much memory
        fit = optimiser.run(save)
    if fit.converged and not engine.sampled:
        return _best_of_restarts(engine, settings, fit)
    return fit


def _first_optimiser(engine: Engine, settings: Reml, checkpoint: RemlCheckpoint | None) -> Optimiser:
    parameterisation = Parameterisation(engine)
    state = checkpoint.load() if checkpoint else None
    if state:
        return Optimiser(engine, settings, parameterisation, state)
    theta, evaluation = _starting_values(engine, parameterisation)
    return Optimiser(
        engine, settings, parameterisation, OptimiserState.starting_at(parameterisation, theta), evaluation
    )


def _starting_values(engine: Engine, parameterisation: Parameterisation) -> tuple[Floats, Evaluation]:
    """The user's, unless they are far off the data's scale and the data's own fit better.

    Only one evaluation is held at a time, so the user's may have to be made twice.
    """
    from_user = parameterisation.from_user()
    from_data = parameterisation.from_data()
    is_plausible = _is_plausible(parameterisation, from_user)
    evaluation = None
    if is_plausible or not engine.sampled:  # without a likelihood there would be nothing to compare
        evaluation = try_to_evaluate(engine, parameterisation, from_user)
    if (evaluation is None or not is_plausible) and not np.array_equal(from_user, from_data):
        at_user = evaluation.log_likelihood if evaluation else -np.inf
        del evaluation
        evaluation = try_to_evaluate(engine, parameterisation, from_data)
        if evaluation and (engine.sampled or evaluation.log_likelihood > at_user):
            journal.note("The given starting values are far from the data's scale; starting from the data instead")
            return from_data, evaluation
        del evaluation
        evaluation = try_to_evaluate(engine, parameterisation, from_user)
    if evaluation is None:
        raise NotPositiveDefiniteError(-1)
    return from_user, evaluation


def _is_plausible(parameterisation: Parameterisation, theta: Floats) -> bool:
    for matrix in parameterisation.estimated:
        values = np.linalg.eigvalsh(matrix.standardised(theta))
        if values[-1] > _LARGEST_PLAUSIBLE:
            return False
        if matrix.declared.is_residual and values[0] < _LEAST_PLAUSIBLE_RESIDUAL:
            return False
    return True


def planned_restarts(model: Model, settings: Reml) -> int | None:
    """The restarts of an exact engine, or None if they depend on where the first fit ends.

    Factor-analytic matrices can have several maxima with any number of observations.
    """
    if settings.restarts is not None:
        return settings.restarts
    if any(matrix.settings.estimate and matrix.settings.structure.factor_analytic for matrix in model.matrices):
        return _RESTARTS if model.residual_df < _MOST_FOR_RESTARTS else _RESTARTS_OF_LARGE_FACTORS
    return None


def _restart_count(fit: Fit, settings: Reml) -> int:
    """With few observations for each parameter, a maximum on the boundary may not be the highest."""
    parameterisation = fit.parameterisation
    planned = planned_restarts(parameterisation.model, settings)
    if planned is not None:
        return planned
    few = min(_FEW_FOR_EACH_PARAMETER * parameterisation.size, _MOST_FOR_RESTARTS)
    if settings.update == "em" or parameterisation.model.residual_df >= few:
        return 0
    least = min(np.linalg.eigvalsh(matrix.standardised(fit.theta))[0] for matrix in parameterisation.estimated)
    return _RESTARTS if least < _NEAR_BOUNDARY else 0


def _best_of_restarts(engine: Engine, settings: Reml, first: Fit) -> Fit:
    """The highest of the first fit and those from random starts, with a warning if that is not the first."""
    parameterisation = first.parameterisation
    restarts = _restart_count(first, settings)
    rng = np.random.default_rng(settings.seed)
    best = first
    for number in range(restarts):
        journal.progress(f"trying other starting values, {number + 1} of {restarts}")
        state = OptimiserState.starting_at(parameterisation, parameterisation.at_random(rng))
        evaluation = try_to_evaluate(engine, parameterisation, state.theta)
        if evaluation is None:
            continue
        fit = Optimiser(engine, settings, parameterisation, state, evaluation, quiet=True).run()
        if fit.converged and fit.log_likelihood > best.log_likelihood + NEGLIGIBLE:
            best = fit
    if best is not first:
        gain = best.log_likelihood - first.log_likelihood
        journal.warn(
            f"The likelihood has more than one maximum. The highest from {restarts + 1} starts is reported, {gain:.3g} "
            "above the first. The data say little about some components; reml.restarts sets how many starts are tried."
        )
    return best
