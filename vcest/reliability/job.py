"""The reliability command."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vcest.engines.base import Engine
from vcest.engines.choice import engine_plans
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.run.results import Result, job
from vcest.io.tables.writing import aligned
from vcest.mme.direct import refusing_singular
from vcest.model.contrasts import Contrast
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.reliability.approximate import Approximation
from vcest.reliability.audit import audit
from vcest.results.tables import level_table, model_summary
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError
from vcest.runtime.planning import Plan, choose

_MOST_EQUATIONS = 3_000_000  # for which an exact route is even considered
_DOUBTFUL = 0.03  # a mean absolute error on the sample that draws a warning


def require_related(parameters: Parameters) -> None:
    if all(group.relationship.kind == "identity" for group in parameters.random.values()):
        raise InputError(
            f"{parameters.where('random')}: no group has a relationship, so there are no breeding values to "
            "judge. Add one."
        )


def reliability_plans(model: Model) -> list[Plan[Engine | Approximation]]:
    settings, plans = model.parameters.reliability, list[Plan[Engine | Approximation]]()
    method = "exact" if settings.method == "auto" and settings.engine != "auto" else settings.method
    if settings.pedigree_reliabilities and method != "approximate":
        where = model.parameters.where("reliability.pedigree_reliabilities")
        raise InputError(f"{where}: only the approximation uses them. Set reliability.method to approximate.")
    if method == "exact" or (method == "auto" and model.equations <= _MOST_EQUATIONS):
        plans += [Plan("exact", p.method, p.cost, f"{p.name}, {p.reason}") for p in engine_plans(model, "reliability")]
    if method != "exact":
        approximation = Approximation(model, model.related_groups)
        plans.append(
            Plan("approximate", approximation, approximation.cost(), "families and a block inverse", exact=False)
        )
    return plans


@job
def run_reliability(parameters: Parameters) -> Result:
    """For the groups with a relationship. Tables: reliabilities, and for the approximation reliability_check."""
    require_related(parameters)
    return reliability_result(build_model(Sources(parameters)))


def reliability_result(model: Model) -> Result:
    groups, roots, wanted = model.related_groups, model.given_roots(), model.contrasts
    plan = choose(
        reliability_plans(model), "reliability", "use reliability.method approximate with a core: genotypes.apy"
    )
    method, tables = plan.method, {}
    with refusing_singular(model):
        covariances = (
            method.evaluate(roots).error_covariances(groups)
            if isinstance(method, Engine)
            else method.error_covariances(roots)
        )
    columns = [_columns(model, *group) for group in zip(groups, wanted, covariances)]
    effects = [replace(model.random[n], components=[(c.term, c.trait) for c in own]) for n, own in zip(groups, wanted)]
    tables["reliabilities"] = table = level_table(
        effects, {name: [own[name] for own in columns] for name in columns[0]}
    )
    overview = table.groupby(["group", "term", "trait"], observed=True, sort=False)["reliability"].agg(
        ["size", "mean", "min", "max"]
    )
    report = [
        f"{plan.name.capitalize()} reliabilities",
        "",
        *aligned(overview.reset_index().rename(columns={"size": "levels"})),
    ]
    summary = model_summary(model) | {"method": plan.name, "forecast": plan.forecast}
    if isinstance(method, Approximation):
        summary |= {"seed": method.settings.seed, "draws": method.draws}
        if method.settings.sample:
            tables["reliability_check"] = check = pd.concat(
                audit(method, n, own["reliability"]) for n, own in zip(groups, columns)
            )
            report += ["", "Against exact values for a sample:", *aligned(check)]
            if len(check) and (worst := check["mean_absolute_error"].max()) > _DOUBTFUL:
                journal.warn(
                    f"On the sample, approximate reliabilities are off by up to {worst:.3f} on average. "
                    "See reliability_check.txt."
                )
    return Result("reliability", tables, summary, report)


def _columns(model: Model, number: int, wanted: list[Contrast], covariances: Array) -> dict[str, Array]:
    weights, matrix = np.array([contrast.weights for contrast in wanted]), model.matrices[number].required()
    pev = np.maximum(np.einsum("nab,ca,cb->nc", covariances, weights, weights, optimize=True), 0)
    variances = np.einsum("ca,ab,cb->c", weights, matrix, weights)
    prior = np.outer(model.random[number].related.diagonal(), variances)
    reliability = np.clip(1 - np.divide(pev, prior, out=np.ones(pev.shape), where=prior > 0), 0, 1)
    reliability[reliability < 1e-12] = 0  # rounding
    residuals = np.mean([own.required().diagonal() for own in model.matrices[len(model.random) :]], axis=0)
    residual = np.array([dict(zip(model.traits, residuals)).get(contrast.trait, np.nan) for contrast in wanted])
    records = np.divide(
        residual * reliability, variances * (1 - reliability), out=np.full(pev.shape, np.nan), where=pev * variances > 0
    )
    accuracies = {"accuracy": np.sqrt(reliability), "bif_accuracy": 1 - np.sqrt(1 - reliability)}
    return {"pev": pev, "reliability": reliability, **accuracies, "effective_records": records}
