"""Which engine does a task: the one that the user names, or the cheapest that applies and fits the memory."""

from collections.abc import Iterator
from functools import partial

from vcest.engines.base import Engine, Task, Workload, working_variate_count
from vcest.engines.canonical import CanonicalEngine
from vcest.engines.dense import DenseEngine
from vcest.engines.factors.engine import FactorEngine
from vcest.engines.sampled.monte_carlo import MonteCarloEngine
from vcest.engines.sparse import SparseEngine
from vcest.engines.spectral import SpectralEngine
from vcest.model.covariances import root
from vcest.model.model import Model
from vcest.params.schema.methods import Blup, Gwas, Reliability, Reml
from vcest.runtime.errors import InputError
from vcest.runtime.planning import Plan


def engine_plans(
    model: Model, task: Task, settings: Reml | Blup | Reliability | Gwas, exact_only: bool = False
) -> list[Plan[Engine]]:
    """A plan for each engine that may do the task. Refuses an engine that the user names, if it cannot."""
    wanted = _wanted_for_reml(model, settings) if isinstance(settings, Reml) else settings.engine
    work = workload(model, task)
    plans = []
    obstacle = None
    for engine in _engines(model, settings if isinstance(settings, Reml) else None, wanted):
        if wanted not in ("auto", engine.name):
            continue
        obstacle = "it gives no likelihood" if exact_only and engine.sampled else engine.obstacle(task)
        if not obstacle:
            plans.append(Plan(engine.name, engine, engine.cost(work), engine.reason(work), exact=not engine.sampled))
    if not plans:
        where = model.where(f"{task}.engine")
        raise InputError(f"{where}: the {wanted} engine cannot fit this model: {obstacle}. Use auto.")
    return plans


def _wanted_for_reml(model: Model, reml: Reml) -> str:
    """The engine's name, or 'auto'. Setting one of the sparse engine's own keys asks for that engine."""
    if reml.scale == "auto" and reml.solver == "direct":
        return reml.engine
    if reml.engine not in ("auto", "sparse"):
        where = model.where("reml.engine")
        raise InputError(
            f"{where}: reml.scale and reml.solver belong to the sparse engine. Remove them, or use sparse."
        )
    return "sparse"


def workload(model: Model, task: Task) -> Workload:
    """A matrix that is used as given has its own rank, and any other the most that its structure allows."""
    ranks = []
    for matrix in model.matrices[: len(model.random)]:
        is_estimated = task == "reml" and matrix.settings.estimate
        if is_estimated or matrix.given is None:
            ranks.append(matrix.structure.rank)
        else:
            ranks.append(root(matrix.given).shape[1])
    return Workload("blup" if task == "gwas" else task, ranks, working_variate_count(model) if task == "reml" else 0)


def _engines(model: Model, reml: Reml | None, wanted: str) -> Iterator[Engine]:
    """The candidates. Of two with the same cost, the earlier is taken."""
    if reml:
        yield SparseEngine(model, components=reml.scale != "traits", iterative=reml.solver == "pcg")
    else:
        yield SparseEngine(model, components=False)
    if wanted == "factors" or any(matrix.settings.structure.factor_analytic for matrix in model.matrices):
        yield FactorEngine(model)
    yield DenseEngine(model)
    if len(model.traits) > 1 or wanted == "canonical":
        yield CanonicalEngine(model, partial(SparseEngine, components=True))
        yield CanonicalEngine(model, DenseEngine)
    yield CanonicalEngine(model, partial(SpectralEngine, responses=model.observations.y), "spectral")
    yield MonteCarloEngine(model, reml or Reml())
