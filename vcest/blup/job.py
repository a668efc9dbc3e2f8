"""The blup command."""

from vcest.io.results import Result, job
from vcest.linalg.symbolic import Analysis
from vcest.model.build import build_model
from vcest.model.direct import analyse_equations, factorise, refusing_singular
from vcest.model.equations import Equations
from vcest.model.iterative import solve_iteratively
from vcest.model.sources import Sources
from vcest.model.tables import model_summary, solution_table
from vcest.params.schema import Parameters
from vcest.runtime import journal
from vcest.runtime.errors import counted

_MOST_EQUATIONS, _MOST_FLOPS = 200_000, 1e11  # up to which a factorisation is as quick as iterating


@job
def run_blup(parameters: Parameters) -> Result:
    """Solve the mixed model equations at the given (co)variances. Table: solutions."""
    model, settings = build_model(Sources(parameters)), parameters.blup
    with refusing_singular(model):
        equations = Equations(model, model.given_roots())
        summary = model_summary(model)
        if analysis := _direct_analysis(equations):
            x = factorise(equations, analysis).solve(equations.right_side())
            summary["method"], outcome = "direct", "directly"
        else:
            found = solve_iteratively(equations, equations.right_side(), settings.tolerance, settings.max_iterations)
            x, outcome = found.solution, f"by PCG in {counted(found.iterations, 'iteration')}"
            summary |= {"method": "pcg", "iterations": found.iterations, "error": found.error}
            if not found.converged:
                summary["status"], outcome = "not_converged", f"{outcome}, which DID NOT CONVERGE"
                journal.warn(
                    f"PCG did not converge in {counted(found.iterations, 'iteration')}: "
                    "the solutions written may be off by "
                    f"{found.error:.2g} standard deviations, against a tolerance of {settings.tolerance:g}. "
                    "Raise blup.max_iterations, or set blup.solver to direct."
                )
    report = [f"Solved {counted(model.equations, 'equation')} {outcome}"]
    return Result("blup", {"solutions": solution_table(model, equations.solutions(x))}, summary, report)


def _direct_analysis(equations: Equations) -> Analysis | None:
    solver = equations.model.parameters.blup.solver
    if solver == "pcg" or (solver == "auto" and equations.size > _MOST_EQUATIONS):
        return None
    analysis = analyse_equations(equations)
    return analysis if solver == "direct" or analysis.flops <= _MOST_FLOPS else None
