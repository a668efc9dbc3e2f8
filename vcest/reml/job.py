"""The reml command."""

import numpy as np
import pandas as pd

from vcest.engines.base import Engine
from vcest.engines.choice import engine_plans
from vcest.io.results import Result, job
from vcest.io.writing import aligned
from vcest.model.build import build_model
from vcest.model.direct import refusing_singular
from vcest.model.model import Model
from vcest.model.sources import Sources
from vcest.model.tables import model_summary, solution_table
from vcest.params.schema import Parameters
from vcest.reml.derived import KEYS, derived_table
from vcest.reml.estimates import estimates
from vcest.reml.formulas import parse_formulas
from vcest.reml.optimiser import Fit, maximise
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import counted
from vcest.runtime.planning import Plan, choose


def reml_plans(model: Model) -> list[Plan[Engine]]:
    return engine_plans(model, "reml")


@job
def run_reml(parameters: Parameters) -> Result:
    """Estimate the (co)variances. Tables: variances, derived, iterations and solutions."""
    model = build_model(Sources(parameters))
    formulas = parse_formulas(model)
    plan = choose(reml_plans(model), "reml", "estimate from fewer traits or animals, or with a reduced rank")
    engine, forecast = plan.method, plan.forecast
    with refusing_singular(model):
        fit = maximise(engine, parameters.reml)
    last, iterations = fit.history[-1], len(fit.history) - 1
    if not fit.converged:
        remedy = "Use reml.update=augmented" if parameters.reml.update == "em" else "Raise reml.max_iterations"
        journal.warn(
            f"REML did not converge in {counted(iterations, 'iteration')}: "
            "the last iterate, which is written, lies about "
            f"{last.distance:.2g} standard errors from the optimum. {remedy}, or go on from it with --variances."
        )
    found = estimates(fit)
    values, errors = found.with_errors(_entries)
    tables = {
        "variances": pd.DataFrame(_keys(model), columns=KEYS).assign(estimate=values, se=errors),
        "derived": derived_table(model, found, formulas),
        "iterations": _iteration_table(model, fit),
        "solutions": solution_table(model, fit.point.solutions()),
    }
    summary = model_summary(model) | {
        "status": "ok" if fit.converged else "not_converged",
        "method": engine.name,
        "iterations": iterations,
        "log_likelihood": last.log_likelihood,
    }
    count = sum(matrix.parameters for matrix in model.matrices)
    aic, bic = (penalty * count - 2 * last.log_likelihood for penalty in (2, float(np.log(model.freedom))))
    summary |= {"estimated_parameters": count, "aic": aic, "bic": bic, "forecast": forecast, **engine.facts()}
    outcome = "converged" if fit.converged else "DID NOT CONVERGE"
    report = [
        f"REML {outcome} in {counted(iterations, 'iteration')} ({engine.name}); log-likelihood "
        f"{last.log_likelihood:.4f}"
    ]
    report.append(f"{counted(count, 'parameter')}; AIC {aic:.2f}, BIC {bic:.2f}")
    shown = tables["derived"].query("name != 'variance' and group != 'residual'")
    return Result("reml", tables, summary, [*report, "", *aligned(tables["variances"]), "", *aligned(shown)])


def _keys(model: Model) -> list[tuple[str, ...]]:
    return [
        (matrix.group, *matrix.components[i], *matrix.components[j])
        for matrix in model.matrices
        for i, j in zip(*np.tril_indices(len(matrix.components)))
    ]


def _entries(matrices: list[Array]) -> Array:
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])


def _iteration_table(model: Model, fit: Fit) -> pd.DataFrame:
    rows = [
        (
            number,
            it.log_likelihood,
            it.distance,
            it.length or np.nan,
            round(it.seconds, 3),
            *_entries(fit.space.matrices(it.theta)),
        )
        for number, it in enumerate(fit.history)
    ]
    names = ["|".join(key) for key in _keys(model)]
    return pd.DataFrame(rows, columns=["iteration", "log_likelihood", "distance", "step", "seconds", *names])
