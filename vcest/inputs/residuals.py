"""From the keys ``residual`` and ``data.weight`` to the model of R."""

from dataclasses import replace

import numpy as np

from vcest.inputs.log_linear import with_log_linear
from vcest.inputs.records.used import Records
from vcest.io.tables.text import encode_sorted
from vcest.model.residuals.base import ResidualModel
from vcest.model.residuals.weighted import WeightedClasses
from vcest.runtime.arrays import Indices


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
    return with_log_linear(model, records, rows) if parameters.residual.log_linear else model
