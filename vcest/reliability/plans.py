"""Which random effects get reliabilities, and the ways to compute them, each with its cost."""

from vcest.engines.choice import engine_plans
from vcest.model.model import Model
from vcest.reliability.approximate import Approximation
from vcest.reliability.denominators import denominator_cost
from vcest.reliability.method import ExactErrors, ReliabilityMethod
from vcest.runtime.cost import Cost
from vcest.runtime.errors import InputError, suggestion
from vcest.runtime.planning import Plan

_MOST_EQUATIONS = 3_000_000  # for which an exact method is even considered


def reported_effects(model: Model) -> list[int]:
    """The random effects with a relationship, and those that ``reliability.groups`` names; failing both, all."""
    names = [effect.name for effect in model.random]
    requested = model.parameters.reliability.groups
    for name in requested:
        if name not in names:
            where = model.parameters.where("reliability.groups")
            raise InputError(f"{where}: there is no random group '{name}'. {suggestion(name, names)}")
    return sorted({*model.related_effects, *map(names.index, requested)}) or list(range(len(names)))


def reliability_plans(model: Model) -> list[Plan[ReliabilityMethod]]:
    """Those that the keys under ``reliability`` allow."""
    settings = model.parameters.reliability
    method = settings.method
    if method == "auto" and settings.engine != "auto":
        method = "exact"
    if settings.pedigree_reliabilities and method != "approximate":
        where = model.parameters.where("reliability.pedigree_reliabilities")
        raise InputError(f"{where}: only the approximation uses them. Set reliability.method to approximate.")
    effects = reported_effects(model)

    def of_denominators(exact: bool) -> Cost:
        return sum((denominator_cost(model.random[number].relationship, settings, exact) for number in effects), Cost())

    plans: list[Plan[ReliabilityMethod]] = []
    if method == "exact" or (method == "auto" and model.equation_count <= _MOST_EQUATIONS):
        for plan in engine_plans(model, "reliability"):
            cost = of_denominators(exact=True) + plan.cost
            plans.append(Plan("exact", ExactErrors(plan.method, effects), cost, f"{plan.name}, {plan.reason}"))
    if method != "exact":
        approximation = Approximation(model, effects)
        cost = of_denominators(exact=False) + approximation.cost()
        plans.append(Plan("approximate", approximation, cost, "families and a block inverse", exact=False))
    return plans
