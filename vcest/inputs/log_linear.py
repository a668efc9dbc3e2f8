"""From the key ``residual.log_linear`` to the covariates in which the logarithm of the residual variance is linear."""

from dataclasses import replace

import numpy as np

from vcest.inputs.correlations import given_values
from vcest.inputs.records.used import Records
from vcest.model.residuals.base import LogLinear, ResidualModel
from vcest.model.residuals.weighted import WeightedClasses
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError

_FAR = 30  # standard deviations from a covariate's mean


def with_log_linear(model: WeightedClasses, records: Records, rows: Indices) -> ResidualModel:
    """For these rows of the data."""
    parameters = records.parameters
    settings = parameters.residual
    x = np.column_stack([records.numbers(column)[rows] for column in settings.log_linear])
    for column, values in zip(settings.log_linear, x.T):
        if values.min() == values.max():
            raise InputError(
                f"{parameters.where('residual.log_linear')}: {column} is always {values[0]:g}, so the residual "
                "variance cannot depend on it. Remove it."
            )
    names = tuple(f"log_variance[{column}]" for column in settings.log_linear)
    given = given_values(parameters, "residual", names, settings.log_variance)
    origin_names = [f"origin[{column}]" for column in settings.log_linear]
    given_origin = given_values(parameters, "residual", origin_names, settings.log_origin or [0] * len(names), absent=0)
    origin = np.array(settings.log_origin or _usual_origin(x)) if settings.estimate else given_origin
    means = x.mean(0)
    log_linear = LogLinear(
        names, x - means, means, np.zeros(len(names)), not np.isnan(given).any(), given_origin, origin
    )
    return replace(model, log_linear=log_linear).with_parameters(np.nan_to_num(given))


def _usual_origin(x: Floats) -> list[float]:
    """Zero, or a round number near the mean of a covariate such as the year, at whose zero the variance underflows."""
    return [
        round(mean, -int(np.floor(np.log10(deviation)))) if abs(mean) > _FAR * deviation else 0.0
        for mean, deviation in zip(x.mean(0).tolist(), x.std(0).tolist())
    ]
