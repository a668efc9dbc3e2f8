"""The reliability command."""

import numpy as np

from vcest.io.results import Result, job
from vcest.io.writing import aligned
from vcest.model.build import build_model
from vcest.model.direct import analyse_equations, factorise, refusing_singular, selected_inverse
from vcest.model.equations import Equations
from vcest.model.sources import Sources
from vcest.model.tables import level_table, model_summary
from vcest.params.schema import Parameters
from vcest.reliability.exact import error_covariances
from vcest.runtime.errors import InputError


@job
def run_reliability(parameters: Parameters) -> Result:
    """Prediction error variances and reliabilities of the groups with a relationship. Table: reliabilities."""
    wanted = [n for n, group in enumerate(parameters.random.values()) if group.relationship.kind != "identity"]
    if not wanted:
        raise InputError(
            f"{parameters.where('random')}: no group has a relationship, so none has reliabilities. Add one."
        )
    model = build_model(Sources(parameters))
    with refusing_singular(model):
        equations = Equations(model, model.given_roots())
        inverse = selected_inverse(factorise(equations, analyse_equations(equations)))
    errors, reliabilities = [], []
    for number in wanted:
        block = equations.random[number]
        pev = np.diagonal(error_covariances(block, inverse), axis1=1, axis2=2)
        prior = np.outer(block.effect.related.diagonal(), model.matrices[number].required().diagonal())
        errors.append(pev)
        reliabilities.append(np.clip(1 - np.divide(pev, prior, out=np.ones(pev.shape), where=prior > 0), 0, 1))
    table = level_table([model.random[number] for number in wanted], {"pev": errors, "reliability": reliabilities})
    overview = table.groupby(["group", "term", "trait"], observed=True, sort=False)["reliability"].agg(
        ["size", "mean", "min", "max"]
    )
    report = ["Exact reliabilities", "", *aligned(overview.reset_index().rename(columns={"size": "levels"}))]
    return Result("reliability", {"reliabilities": table}, model_summary(model) | {"method": "exact"}, report)
