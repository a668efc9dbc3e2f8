"""The reml command."""

import numpy as np
import pandas as pd

from vcest.engines.base import Engine
from vcest.engines.choice import engine_plans
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources, markers_can_be_shared
from vcest.io.run.results import Result, job
from vcest.io.tables.writing import aligned
from vcest.mme.direct import refusing_singular
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.reml.checkpoint import RemlCheckpoint
from vcest.reml.derived import KEYS, derived_table
from vcest.reml.estimates import entries, estimates
from vcest.reml.formulas import parse_formulas
from vcest.reml.optimiser import Fit
from vcest.reml.search import maximise
from vcest.results.blupf90.solutions import solution_files
from vcest.results.tables import model_summary, solution_table
from vcest.results.trends import trends
from vcest.runtime import journal
from vcest.runtime.errors import counted
from vcest.runtime.planning import Plan, choose


def reml_plans(model: Model) -> list[Plan[Engine]]:
    return engine_plans(model, "reml")


def is_shared(parameters: Parameters) -> bool:
    """Whether MPI processes can divide the work, which they do by markers."""
    return markers_can_be_shared(parameters) and parameters.reml.engine == "monte_carlo"


@job
def run_reml(parameters: Parameters, checkpoint: bool = False, resume: bool = False) -> Result:
    """Estimate the (co)variances. Tables: variances, derived, iterations and solutions.

    ``checkpoint`` saves the state in the results' folder after each iterate, and ``resume`` goes on from there.
    """
    model = build_model(Sources(parameters, shared=True))
    formulas = parse_formulas(model)
    plan = choose(reml_plans(model), "reml", "estimate from fewer traits or animals, or with a reduced rank")
    engine, saved = plan.method, RemlCheckpoint(plan.method, resume) if checkpoint or resume else None
    with refusing_singular(model):
        fit = maximise(engine, saved)
    last, iterations = fit.history[-1], counted(len(fit.history) - 1, "iteration")
    if not fit.converged:
        remedy = "Use reml.update=augmented" if parameters.reml.update == "em" else "Raise reml.max_iterations"
        journal.warn(
            f"REML did not converge in {iterations}: the last iterate, which is written, lies about "
            f"{last.distance:.2g} standard errors from the optimum. {remedy}, or go on from it with --variances."
        )
    found, solutions = estimates(fit), fit.point.solutions()
    tables = {
        "variances": pd.DataFrame(_keys(model), columns=KEYS).assign(**found.columns(entries)),
        "derived": derived_table(model, found, formulas),
        "iterations": _iteration_table(model, fit),
        "solutions": solution_table(model, solutions),
    }
    count = sum(matrix.parameters for matrix in model.matrices)
    summary = model_summary(model) | {"status": "ok" if fit.converged else "not_converged", "method": engine.name}
    summary |= {
        "iterations": len(fit.history) - 1,
        "estimated_parameters": count,
        "forecast": plan.forecast,
        **engine.facts(),
        **trends(model, solutions),
    }
    report = [f"REML {'converged' if fit.converged else 'DID NOT CONVERGE'} in {iterations} ({engine.name})"]
    if not engine.sampled:
        aic, bic = (penalty * count - 2 * last.log_likelihood for penalty in (2, float(np.log(model.residual_df))))
        summary |= {"log_likelihood": last.log_likelihood, "aic": aic, "bic": bic}
        report.append(
            f"Log-likelihood {last.log_likelihood:.4f} with {counted(count, 'parameter')}; AIC {aic:.2f}, BIC {bic:.2f}"
        )
    report += [
        "",
        *aligned(tables["variances"]),
        "",
        *aligned(tables["derived"].query("name != 'variance' and group != 'residual'")),
    ]
    files = solution_files(model, solutions, fit.space.roots(fit.theta))
    return Result(
        "reml", tables, summary, report, files=files, spent=[saved.file.path] if saved and fit.converged else []
    )


def _keys(model: Model) -> list[tuple[str, ...]]:
    return [
        (matrix.group, *matrix.components[i], *matrix.components[j])
        for matrix in model.matrices
        for i, j in zip(*np.tril_indices(len(matrix.components)))
    ]


def _iteration_table(model: Model, fit: Fit) -> pd.DataFrame:
    rows = [
        (
            number,
            it.log_likelihood,
            it.distance,
            it.length or np.nan,
            round(it.seconds, 3),
            *entries(fit.space.matrices(it.theta)),
        )
        for number, it in enumerate(fit.history)
    ]
    names = ["|".join(key) for key in _keys(model)]
    return pd.DataFrame(rows, columns=["iteration", "log_likelihood", "distance", "step", "seconds", *names])
