"""The blup command."""

import numpy as np
import pandas as pd

from vcest.blup.marker_tables import marker_table, polygenic_table, postgs_files, window_table
from vcest.blup.solving import CHECKPOINT, SolvedModel, solve_model
from vcest.inputs.evaluation import evaluation_model
from vcest.inputs.sources import Sources, markers_can_be_shared
from vcest.io.tables.writing import aligned
from vcest.params.schema import Parameters
from vcest.results.blupf90.solutions import solution_files
from vcest.results.derived.rows import at_given_variances
from vcest.results.residuals import residual_tables
from vcest.results.tables import index_table, model_summary, solution_table
from vcest.results.trends import curve_bases, trends
from vcest.runtime import journal
from vcest.runtime.errors import counted
from vcest.store.results import Result, job
from vcest.threshold.tables import mode_tables, with_score_moments


def is_shared(parameters: Parameters) -> bool:
    """Whether MPI processes can divide the work, which they do by markers."""
    settings = parameters.blup
    iterates = settings.solver != "direct" and settings.engine == "auto"
    return iterates and settings.single_step != "regular" and markers_can_be_shared(parameters)


@job
def run_blup(parameters: Parameters, checkpoint: bool = False, resume: bool = False) -> Result:
    """Solve at the given (co)variances. Tables: solutions, trends and indexes; markers and polygenic from the marker
    form or on request; and on request windows, residuals and outliers.

    With a categorical trait the solutions are the posterior mode, and thresholds, probabilities and heritabilities
    come with them.

    With ``checkpoint`` a long solve saves its state in the results' folder, and ``resume`` goes on from there.
    """
    sources = Sources(parameters, shared=True)
    return blup_result(solve_model(evaluation_model(sources), sources, checkpoint, resume), checkpoint)


def blup_result(run: SolvedModel, checkpoint: bool) -> Result:
    """The tables, files and summary of a solved model. With ``checkpoint``, a converged run removes its own."""
    model = run.model
    solutions = run.solved.solutions
    trend_table, trend = trends(model, solutions)
    tables = {"solutions": solution_table(model, solutions)} | index_table(model) | trend_table
    if model.parameters.blup.residuals:
        tables |= _residual_tables(run)
    elif "outlier_limit" in model.parameters.blup.model_fields_set:
        journal.note("No outliers are sought, since blup.outlier_limit needs blup.residuals")
    if run.marker_solutions:
        tables["markers"] = pd.concat(map(marker_table, run.marker_solutions), ignore_index=True)
        tables |= polygenic_table(model, solutions, run.marker_solutions)
    if model.parameters.blup.wants_markers:
        window = model.parameters.blup.window
        tables["windows"] = pd.concat((window_table(one, window) for one in run.marker_solutions), ignore_index=True)
    summary = model_summary(model) | trend | {"method": run.plan.name, "forecast": run.plan.forecast}
    summary |= {"curves": curve_bases(model), "derived": at_given_variances(model)}
    outcome = run.plan.name
    iterated = run.solved.iterated
    if iterated:
        summary |= {"iterations": iterated.iterations, "error": iterated.error if np.isfinite(iterated.error) else None}
        outcome += f", {counted(iterated.iterations, 'iteration')}"
    mode = run.solved.mode
    if mode:
        tables |= mode_tables(model, solutions, mode.thresholds)
        summary["newton_steps"] = mode.steps
        outcome += f", {counted(mode.steps, 'Newton step')}"
    if not run.solved.converged:
        summary["status"] = "not_converged"
        outcome += ", NOT CONVERGED"
    result = Result("blup", tables, summary, [f"Solved {counted(model.equation_count, 'equation')} ({outcome})"])
    result.files = solution_files(model, solutions, model.given_roots(), run.linear)
    if "snp_sol" in model.parameters.blupf90.files and run.marker_solutions:
        result.files |= postgs_files(model, run.marker_solutions)
    if mode:
        result.report += ["", *aligned(tables["thresholds"]), "", *aligned(tables["heritabilities"])]
    if checkpoint and run.solved.converged:
        result.used_checkpoints = [model.parameters.results / CHECKPOINT]
    return result


def _residual_tables(run: SolvedModel) -> dict[str, pd.DataFrame]:
    fitted = run.model.fitted_values(run.solved.solutions)
    variances = run.model.residual_variances()
    if run.solved.mode:
        with_score_moments(run.model, run.solved.mode.thresholds, fitted, variances)
    return residual_tables(run.model, fitted, variances)
