"""What the engines share for correlation parameters, and quadratic forms with any derivative of V."""

from collections.abc import Sequence

import numpy as np

from vcest.model.design import flat
from vcest.model.model import Model
from vcest.model.residuals.base import Residuals
from vcest.runtime.arrays import Floats


def correlation_variates(model: Model, g0: Sequence[Floats], residuals: Residuals, number: int, v: Floats) -> Floats:
    """dV v for the correlation parameter of this number, with v on the records."""
    correlation = model.correlations[number]
    if correlation.effect is None:
        return residuals.parameter_times(correlation.place, v)
    effect = model.random[correlation.effect]
    on_levels: Floats = g0[correlation.effect] @ effect.zt_times(v)
    assert effect.autoregressive
    on_levels = effect.autoregressive.derivative_times(correlation.place, flat(on_levels)).reshape(on_levels.shape)
    return effect.z_times(on_levels, np.zeros(v.shape)) * model.observations.observed[:, :, None]


def correlation_quadratic_forms(model: Model, g0: Sequence[Floats], residuals: Residuals, v: Floats) -> list[Floats]:
    """v'dV v for each correlation parameter, as (columns, 1, 1)."""
    variates = (correlation_variates(model, g0, residuals, number, v) for number in range(len(model.correlations)))
    return [np.einsum("ntc,ntc->c", v, variate)[:, None, None] for variate in variates]


def quadratic_forms(model: Model, roots: Sequence[Floats], v: Floats) -> list[Floats]:
    """For each matrix and correlation parameter, and each column v on the records: the S with v'dV v = sum(S * E)."""
    residuals = model.residuals_at(roots)
    of_effects = [np.einsum("lac,lbc->cab", effect.zt_times(v), effect.k_zt_times(v)) for effect in model.random]
    of_correlations = correlation_quadratic_forms(model, [root @ root.T for root in roots], residuals, v)
    return [*of_effects, *residuals.quadratic_forms(v), *of_correlations]
