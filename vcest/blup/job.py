"""The blup command."""

from vcest.engines.base import Engine
from vcest.engines.choice import engine_plans
from vcest.io.results import Result, job
from vcest.model.build import build_model
from vcest.model.direct import refusing_singular
from vcest.model.equations import Equations
from vcest.model.iterative import solve_iteratively
from vcest.model.model import Model
from vcest.model.sources import Sources
from vcest.model.tables import model_summary, solution_table
from vcest.params.schema import Parameters
from vcest.runtime.cost import Cost
from vcest.runtime.planning import Plan, choose


def blup_plans(model: Model) -> list[Plan[Engine | None]]:
    solver = model.parameters.blup.solver
    plans: list[Plan[Engine | None]] = [] if solver == "pcg" else list(engine_plans(model, "blup"))
    return plans if solver != "pcg" else [Plan("pcg", None, Cost(), "")]


@job
def run_blup(parameters: Parameters) -> Result:
    """Solve the mixed model equations at the given (co)variances. Table: solutions."""
    model, settings = build_model(Sources(parameters)), parameters.blup
    roots, summary = model.given_roots(), model_summary(model)
    plan = choose(blup_plans(model), "blup", "")
    with refusing_singular(model):
        if plan.method:
            solutions = plan.method.evaluate(roots).solutions()
        else:
            equations = Equations(model, roots)
            solutions = equations.solutions(
                solve_iteratively(
                    equations, equations.right_side(), settings.tolerance, settings.max_iterations
                ).solution
            )
    return Result("blup", {"solutions": solution_table(model, solutions)}, summary, [])
