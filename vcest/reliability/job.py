"""The reliability command."""

import numpy as np

from vcest.engines.base import Engine
from vcest.engines.choice import engine_plans
from vcest.io.results import Result, job
from vcest.io.writing import aligned
from vcest.model.build import build_model
from vcest.model.direct import refusing_singular
from vcest.model.model import Model
from vcest.model.sources import Sources
from vcest.model.tables import level_table, model_summary
from vcest.params.schema import Parameters
from vcest.runtime.errors import InputError
from vcest.runtime.planning import Plan, choose


def reliability_plans(model: Model) -> list[Plan[Engine]]:
    return engine_plans(model, "reliability")


@job
def run_reliability(parameters: Parameters) -> Result:
    """Prediction error variances and reliabilities of the groups with a relationship. Table: reliabilities."""
    wanted = [n for n, group in enumerate(parameters.random.values()) if group.relationship.kind != "identity"]
    if not wanted:
        raise InputError(
            f"{parameters.where('random')}: no group has a relationship, so none has reliabilities. Add one."
        )
    model = build_model(Sources(parameters))
    roots = model.given_roots()
    plan = choose(reliability_plans(model), "reliability", "")
    with refusing_singular(model):
        covariances = plan.method.evaluate(roots).error_covariances(wanted)
    errors, reliabilities = [], []
    for number, covariance in zip(wanted, covariances):
        pev = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0)
        prior = np.outer(model.random[number].related.diagonal(), model.matrices[number].required().diagonal())
        errors.append(pev)
        reliabilities.append(np.clip(1 - np.divide(pev, prior, out=np.ones(pev.shape), where=prior > 0), 0, 1))
    table = level_table([model.random[number] for number in wanted], {"pev": errors, "reliability": reliabilities})
    overview = table.groupby(["group", "term", "trait"], observed=True, sort=False)["reliability"].agg(
        ["size", "mean", "min", "max"]
    )
    report = ["Exact reliabilities", "", *aligned(overview.reset_index().rename(columns={"size": "levels"}))]
    return Result("reliability", {"reliabilities": table}, model_summary(model) | {"method": "exact"}, report)
