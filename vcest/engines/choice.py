"""Which engine does a task: the one that the user names, or the cheapest that applies and fits the memory."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from vcest.engines.base import Engine, Task, Workload
from vcest.engines.canonical import CanonicalEngine
from vcest.engines.dense import DenseEngine
from vcest.engines.monte_carlo import MonteCarloEngine
from vcest.engines.sparse import SparseEngine
from vcest.engines.spectral import SpectralEngine
from vcest.model.covariances import root
from vcest.model.model import Model
from vcest.runtime.errors import InputError
from vcest.runtime.planning import Plan


def workload(model: Model, task: Task) -> Workload:
    ranks, parameters = [], 0
    for matrix in model.matrices:
        estimated = task == "reml" and matrix.settings.estimate
        parameters += int(np.tril(matrix.free).sum()) * estimated
        ranks.append(matrix.rank if estimated or matrix.given is None else root(matrix.given).shape[1])
    return Workload(task, ranks[: len(model.random)], parameters)


def _engines(model: Model, task: Task, wanted: str) -> Iterator[Engine]:
    settings = model.parameters.reml
    components = task == "reml" and settings.scale != "traits"
    sparse = partial(SparseEngine, components=components)
    yield sparse(model, iterative=task == "reml" and settings.solver == "pcg")
    yield DenseEngine(model)
    if len(model.traits) > 1 or wanted == "canonical":
        yield CanonicalEngine(model, partial(SparseEngine, components=True))
        yield CanonicalEngine(model, DenseEngine)
    yield CanonicalEngine(model, partial(SpectralEngine, responses=model.observations.y), "spectral")
    yield MonteCarloEngine(model)


def engine_plans(model: Model, task: Task) -> list[Plan[Engine]]:
    """A plan for each engine that may do the task."""
    settings = model.parameters.reml
    wanted: str = getattr(model.parameters, task).engine
    if task == "reml" and (settings.scale != "auto" or settings.solver != "direct"):
        if wanted not in ("auto", "sparse"):
            where = model.parameters.where("reml.engine")
            raise InputError(
                f"{where}: reml.scale and reml.solver belong to the sparse engine. Remove them, or use sparse."
            )
        wanted = "sparse"
    work, plans, obstacle = workload(model, task), [], None
    for engine in _engines(model, task, wanted):
        if wanted in ("auto", engine.name) and not (obstacle := engine.obstacle(task)):
            plans.append(Plan(engine.name, engine, engine.cost(work), engine.reason(), not engine.sampled))
    if not plans:
        where = model.parameters.where(f"{task}.engine")
        raise InputError(f"{where}: the {wanted} engine cannot fit this model: {obstacle}. Use auto.")
    return plans
