"""What the engines share for shape parameters, and quadratic forms with any derivative of V."""

from collections.abc import Sequence

import numpy as np

from vcest.model.design import flat
from vcest.model.model import Model
from vcest.model.residuals.base import Residuals
from vcest.runtime.arrays import Floats


def shape_variates(model: Model, g0: Sequence[Floats], residuals: Residuals, number: int, v: Floats) -> Floats:
    """dV v for the shape parameter of this number, with v on the records."""
    shape = model.shapes[number]
    if shape.effect is None:
        return residuals.parameter_times(shape.place, v)
    effect = model.random[shape.effect]
    on_levels: Floats = g0[shape.effect] @ effect.zt_times(v)
    assert effect.autoregressive
    on_levels = effect.autoregressive.derivative_times(shape.place, flat(on_levels)).reshape(on_levels.shape)
    return effect.z_times(on_levels, np.zeros(v.shape)) * model.observations.observed[:, :, None]


def shape_quadratic_forms(model: Model, g0: Sequence[Floats], residuals: Residuals, v: Floats) -> list[Floats]:
    """v'dV v for each shape parameter, as (columns, 1, 1)."""
    variates = (shape_variates(model, g0, residuals, number, v) for number in range(len(model.shapes)))
    return [np.einsum("ntc,ntc->c", v, variate)[:, None, None] for variate in variates]


def quadratic_forms(model: Model, roots: Sequence[Floats], v: Floats) -> list[Floats]:
    """For each matrix and shape parameter, and each column v on the records: the S with v'dV v = sum(S * E)."""
    residuals = model.residuals_at(roots)
    of_effects = [np.einsum("lac,lbc->cab", effect.zt_times(v), effect.k_zt_times(v)) for effect in model.random]
    of_shapes = shape_quadratic_forms(model, [root @ root.T for root in roots], residuals, v)
    return [*of_effects, *residuals.quadratic_forms(v), *of_shapes]
