"""The reml command."""

import numpy as np
import pandas as pd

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
from vcest.reml.optimiser import Fit, maximise
from vcest.reml.sparse import SparseEngine
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import counted


@job
def run_reml(parameters: Parameters) -> Result:
    """Estimate the (co)variances. Tables: variances, derived, iterations and solutions."""
    model = build_model(Sources(parameters))
    engine = SparseEngine(model)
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
        "derived": derived_table(model, found),
        "iterations": _iteration_table(model, fit),
        "solutions": solution_table(model, fit.point.solutions()),
    }
    summary = model_summary(model) | {
        "status": "ok" if fit.converged else "not_converged",
        "method": engine.name,
        "iterations": iterations,
        "log_likelihood": last.log_likelihood,
    }
    if engine.analysis:
        summary["factor"] = {"nonzeros": engine.analysis.nonzeros, "flops": engine.analysis.flops}
    outcome = "converged" if fit.converged else "DID NOT CONVERGE"
    report = [
        f"REML {outcome} in {counted(iterations, 'iteration')} ({engine.name}); log-likelihood "
        f"{last.log_likelihood:.4f}"
    ]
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
