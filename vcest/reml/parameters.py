"""The table parameters.txt: what is estimated beside the entries of the matrices."""

import numpy as np
import pandas as pd

from vcest.model.model import Model
from vcest.reml.estimates import Estimates
from vcest.reml.parameterisation import EstimatedMatrix, Parameterisation
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import listing

_STEP = 1e-6  # in theta, for central differences
_HELD = 1e-6  # a relative standard error that comes only from the floor under a matrix on its boundary

Key = tuple[str, str]  # a group and a name


def parameter_table(estimates: Estimates) -> dict[str, pd.DataFrame]:
    """By its name, or nothing if there are no such parameters. Warns of those that lie on a bound."""
    parameterisation = estimates.uncertainty.parameterisation
    named = _named(parameterisation, estimates.theta)
    if not named:
        return {}

    def slope(change: Floats) -> Floats:
        step = _STEP / np.abs(change).max()
        ahead, behind = (_named(parameterisation, estimates.theta + side * step * change) for side in (1, -1))
        return np.array([ahead[key] - behind[key] for key in named]) / (2 * step)

    def slopes(changes: Floats) -> Floats:
        return np.transpose([slope(change) for change in changes.T])

    at_bounds = _at_bounds(parameterisation, estimates.theta)
    with np.errstate(all="ignore"):
        columns = estimates.by_delta_method(np.array(list((named | at_bounds).values())), slopes)
    of_matrices = np.arange(len(named)) < len(named) - len(parameterisation.model.correlations)
    columns["se"][of_matrices & (columns["se"] < _HELD * np.abs(columns["estimate"]))] = np.nan
    if at_bounds:
        values = [f"{name} of {group} is {value:.4g}" for (group, name), value in at_bounds.items()]
        journal.warn(f"On the boundary: {listing(values, len(values), 12)}. Standard errors take that as known.")
    table = pd.DataFrame(list(named), columns=["group", "name"]).assign(**columns)
    for name, origin in _origins(parameterisation.model).items():
        table.loc[len(table), ["group", "name", "estimate"]] = ["residual", name, origin]
    return {"parameters": table}


def _origins(model: Model) -> dict[str, float]:
    """Of the log-linear covariates, by the names of their rows. One without a row is zero."""
    log_linear = model.residual.log_linear
    if log_linear is None:
        return {}
    origins = zip(model.residual_settings.log_linear, np.broadcast_to(log_linear.origin, len(log_linear.names)))
    return {f"origin[{column}]": float(origin) for column, origin in origins if origin}


def _labels(matrix: EstimatedMatrix) -> list[str]:
    """The traits, or if they do not tell the rows apart, the terms too."""
    components = matrix.declared.components
    if len({trait for _, trait in components}) == len(components):
        return [trait for _, trait in components]
    return [f"{term}.{trait}" for term, trait in components]


def _named(parameterisation: Parameterisation, theta: Floats) -> dict[Key, float]:
    named: dict[Key, float] = {}
    factors = parameterisation.at_origin([np.ones(())] * len(parameterisation.model.matrices), theta)
    for matrix in parameterisation.estimated:
        standardiser = matrix.standardiser * np.sqrt(factors[matrix.number])
        values = matrix.structure.named(theta[matrix.span], standardiser, _labels(matrix))
        named |= {(matrix.declared.name, name): value for name, value in values.items()}
    correlations = zip(parameterisation.model.correlations, parameterisation.correlation_values(theta))
    return named | {
        (correlation.group, correlation.name): correlation.for_user(float(value)) for correlation, value in correlations
    }


def _at_bounds(parameterisation: Parameterisation, theta: Floats) -> dict[Key, float]:
    at_bounds = {}
    for matrix in parameterisation.estimated:
        for name, value in matrix.structure.at_bounds(theta[matrix.span], _labels(matrix)).items():
            at_bounds[matrix.declared.name, name] = value
    for correlation in parameterisation.correlations:
        for name, value in correlation.structure.at_bounds(
            theta[correlation.span], [correlation.declared.name]
        ).items():
            at_bounds[correlation.declared.group, name] = correlation.declared.for_user(value)
    return at_bounds
