"""The blup command."""

import pandas as pd

from vcest.blup.extended import Extended
from vcest.blup.markers import marker_effects, marker_groups, marker_table, nonlinear_weights, window_table
from vcest.blup.relaxed import Relaxed
from vcest.blup.solver import Direct, Pcg, Solved, Solver
from vcest.blup.start import read_start
from vcest.engines.choice import engine_plans
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.run.checkpoint import Checkpoint
from vcest.io.run.results import Result, job
from vcest.mme.direct import refusing_singular
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.relationships.additive import SingleStep
from vcest.results.blupf90.solutions import solution_files
from vcest.results.tables import model_summary, solution_table
from vcest.results.trends import trends
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted
from vcest.runtime.planning import Plan, choose

_CHECKPOINT = "blup.checkpoint.npz"
_MOST_DIRECT = 50_000  # equations; for more, even finding the cost of a factor takes as long as iterating


def blup_plans(model: Model) -> list[Plan[Solver]]:
    settings, where = model.parameters.blup, model.parameters.where("blup.single_step")
    form, related = settings.single_step, [effect.related for effect in model.random]
    direct = settings.solver == "direct" or settings.engine != "auto"
    if direct and (form not in ("auto", "regular") or settings.solver == "pcg"):
        raise InputError(
            f"{where}: an iterative method and a direct one (blup.solver, blup.engine) are both asked for. Remove one."
        )
    if form == "markers" and not any(k.has_marker_form for k in related):
        raise InputError(
            f"{where}: 'markers' needs a genomic or single_step group with genotypes.file and no apy. Use auto."
        )
    if form in ("extended", "iterative"):
        if not any(isinstance(k, SingleStep) for k in related):
            raise InputError(f"{where}: '{form}' needs a group with the relationship single_step. Use auto.")
        solver = Extended(model) if form == "extended" else Relaxed(model)
        return [Plan(form, solver, solver.cost(), "products with G and A22")]
    plans: list[Plan[Solver]] = []
    form = "markers" if ranks.count() > 1 else form
    if direct or (
        settings.solver == "auto" and form != "markers" and model.equations <= _MOST_DIRECT and not settings.start
    ):
        plans += [
            Plan("direct", Direct(p.method), p.cost, f"{p.name}, {p.reason}") for p in engine_plans(model, "blup")
        ]
    if not direct and form != "markers":
        plans.append(Plan("pcg", Pcg(model), Pcg(model).cost(), "iteration on the data"))
    if not direct and form != "regular" and any(k.has_marker_form for k in related):
        plans.append(Plan("markers", Pcg(model, True), Pcg(model, True).cost(), "PCG with marker effects, and no G"))
    return plans


def solve_model(model: Model, checkpoint: bool = False, resume: bool = False) -> tuple[Plan[Solver], Solved]:
    parameters, settings, roots, saved = model.parameters, model.parameters.blup, model.given_roots(), None
    start = read_start(settings.start, model) if settings.start else None
    plan = choose(blup_plans(model), "blup", "leave blup.solver and blup.single_step on auto")
    if (checkpoint or resume) and isinstance(plan.method, Pcg):
        keys = parameters.model_settings() | {"blup.single_step": plan.name, "blup.reweight": settings.reweight}
        saved = Checkpoint(parameters.results / _CHECKPOINT, keys, parameters.file, resume)
    with refusing_singular(model):
        solved = plan.method.solve(roots, start, saved)
    if (found := solved.iterated) and not found.converged:
        journal.warn(
            f"The solver ({plan.name}) did not converge in {counted(found.iterations, 'iteration')}: "
            "the solutions written may be off by "
            f"{found.error:.2g} standard deviations, against a tolerance of {settings.tolerance:g}. "
            "Raise blup.max_iterations, and go on with --resume."
        )
    return plan, solved


def is_shared(parameters: Parameters) -> bool:
    """Whether MPI processes can divide the work, which they do by markers."""
    settings = parameters.blup
    return (
        parameters.has_marker_form
        and settings.solver != "direct"
        and settings.engine == "auto"
        and settings.single_step != "regular"
    )


@job
def run_blup(parameters: Parameters, checkpoint: bool = False, resume: bool = False) -> Result:
    """Solve at the given (co)variances. Tables: solutions, and on request markers and windows.

    With ``checkpoint`` a long solve saves its state in the results' folder, and ``resume`` goes on from there.
    """
    return solved_result(Sources(parameters, shared=True), checkpoint, resume)[2]


def solved_result(sources: Sources, checkpoint: bool, resume: bool) -> tuple[Model, list[Array], Result]:
    settings, tables = sources.parameters.blup, {}
    for round_number in range(settings.reweight + 1):
        model = build_model(sources)
        if settings.wants_markers:
            marker_groups(model)
        plan, solved = solve_model(model, checkpoint, resume)
        found = solved.iterated
        if settings.wants_markers:
            effects = marker_effects(model, model.given_roots(), solved.solutions)
        if round_number == settings.reweight or (found and not found.converged):
            break
        journal.note(f"Re-weighting the markers by their effects: round {round_number + 1} of {settings.reweight}")
        sources = sources.reweighted(nonlinear_weights(effects))
    tables["solutions"] = solution_table(model, solved.solutions)
    if settings.wants_markers:
        tables["markers"] = pd.concat(map(marker_table, effects), ignore_index=True)
        tables["windows"] = pd.concat((window_table(own, settings.window) for own in effects), ignore_index=True)
    summary, outcome = (
        model_summary(model) | trends(model, solved.solutions) | {"method": plan.name, "forecast": plan.forecast},
        plan.name,
    )
    if found:
        summary |= {
            "status": "ok" if found.converged else "not_converged",
            "iterations": found.iterations,
            "error": found.error,
        }
        outcome += f", {counted(found.iterations, 'iteration')}{'' if found.converged else ', NOT CONVERGED'}"
    result = Result("blup", tables, summary, [f"Solved {counted(model.equations, 'equation')} ({outcome})"])
    result.files = solution_files(model, solved.solutions, model.given_roots())
    if checkpoint and (not found or found.converged):
        result.spent = [model.parameters.results / _CHECKPOINT]
    return model, solved.solutions, result
