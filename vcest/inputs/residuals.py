"""From the keys ``residual`` and ``data.weight`` to the model of R."""

from dataclasses import replace

import numpy as np

from vcest.inputs.records import Records
from vcest.inputs.shapes import given_values
from vcest.io.tables.text import encode_sorted
from vcest.model.residuals.base import ResidualModel
from vcest.model.residuals.weighted import LogLinear, WeightedClasses
from vcest.runtime.arrays import Indices
from vcest.runtime.errors import InputError


def residual_model(records: Records, rows: Indices) -> ResidualModel:
    """For these rows of the data."""
    parameters = records.parameters
    observed = records.observed[rows]
    model = WeightedClasses(observed, np.ones(len(rows)), np.zeros(len(rows), np.int32), ["-"])
    weight = records.data.weight
    if isinstance(weight, dict):
        by_trait = np.ones(observed.shape)
        for trait, column in weight.items():
            by_trait[:, parameters.traits.index(trait)] = records.numbers(column)[rows]
        by_trait[~observed] = 1
        if observed.sum(1).max() == 1:
            model = replace(model, weight=by_trait.prod(1))
        else:
            model = replace(model, trait_scale=np.sqrt(by_trait))
    elif weight:
        model = replace(model, weight=records.numbers(weight)[rows])
    if parameters.residual.by:
        classes, record_class = encode_sorted(records.labels(parameters.residual.by).take(rows))
        model = replace(model, record_class=record_class, classes=classes.to_pylist())
    return _with_log_linear(model, records, rows) if parameters.residual.log_linear else model


def _with_log_linear(model: WeightedClasses, records: Records, rows: Indices) -> ResidualModel:
    settings = records.parameters.residual
    x = np.column_stack([records.numbers(column)[rows] for column in settings.log_linear])
    for column, values in zip(settings.log_linear, x.T):
        if values.min() == values.max():
            raise InputError(
                f"{records.parameters.where('residual.log_linear')}: {column} is always {values[0]:g}, so the residual "
                "variance cannot depend on it. Remove it."
            )
    names = tuple(f"log_variance[{column}]" for column in settings.log_linear)
    given = given_values(records.parameters, "residual", names, settings.log_variance)
    log_linear = LogLinear(names, x - x.mean(0), x.mean(0), np.zeros(len(names)), not np.isnan(given).any())
    return replace(model, log_linear=log_linear).with_parameters(np.nan_to_num(given))
