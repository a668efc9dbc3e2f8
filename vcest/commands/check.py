"""The check command: read and validate everything, and forecast each job without running it."""

from collections.abc import Callable, Sequence
from typing import Any

from vcest.blup.job import blup_plans
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.run.results import Result, job
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.reliability.job import reliability_plans
from vcest.reml.formulas import parse_formulas
from vcest.reml.job import reml_plans
from vcest.results.tables import model_summary
from vcest.runtime import journal, memory
from vcest.runtime.cost import size
from vcest.runtime.errors import counted
from vcest.runtime.planning import Plan, best, choose
from vcest.runtime.threads import thread_count


@job
def run_check(parameters: Parameters) -> Result:
    """``summary["forecast"]`` has the method, seconds and memory of reml, blup and reliability."""
    sources = Sources(parameters)
    model = build_model(sources)
    parse_formulas(model)
    jobs: dict[str, Callable[[Model], Sequence[Plan[Any]]]] = {"reml": reml_plans, "blup": blup_plans}
    if model.related_groups:
        jobs["reliability"] = reliability_plans
    plans = {name: make(model) for name, make in jobs.items()}
    chosen = {name: best(options) for name, options in plans.items()}
    if not any(chosen.values()):
        choose([plan for options in plans.values() for plan in options], "Even the smallest job", "")
    report = [
        *_describe(model, sources),
        "",
        f"Forecast for {counted(thread_count(), 'thread')} and {size(memory.limit())} of memory:",
    ]
    for name, options in plans.items():
        report.append(f"  {name}" + ("" if chosen[name] else ": nothing fits"))
        for plan in sorted(options, key=lambda plan: plan.cost.seconds):
            report.append(f"    {'*' if plan is chosen[name] else ' '} {plan}{'' if plan.fits else ' (does not fit)'}")
    if lacking := [matrix.name for matrix in model.matrices if matrix.given is None]:
        report.append(f"blup and reliability will need --variances, or a covariance for {', '.join(lacking)}.")
    report += ["", f"No errors; {counted(len(journal.current().warnings), 'warning')}."]
    forecast = {name: plan and {"method": plan.name, **plan.forecast} for name, plan in chosen.items()}
    return Result("check", {}, model_summary(model) | {"forecast": forecast}, report)


def _describe(model: Model, sources: Sources) -> list[str]:
    observations, lines = model.observations, []
    for trait, y, seen in zip(model.traits, observations.y.T, observations.observed.T):
        y = y[seen]
        lines.append(
            f"{trait}: {counted(len(y), 'observation')}, mean {y.mean():.6g}, SD {y.std():.4g}, from {y.min():g} "
            f"to {y.max():g}"
        )
    for effect in model.effects:
        names = ", ".join(dict.fromkeys(term for term, _ in effect.components))
        lines.append(f"{effect.group} {names}: {counted(len(effect.levels), 'level')}")
    if model.parameters.pedigree:
        lines.append(f"pedigree: {counted(sources.population.pedigree.size, 'animal')}")
    if model.parameters.genotypes:
        lines.append(f"genotypes: {counted(len(sources.genomic.ids), 'animal')}")
    return lines
