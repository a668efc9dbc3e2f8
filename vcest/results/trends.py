"""Genetic trend and inbreeding by year of birth or generation, for a run's summary and so for the report."""

from typing import Any

import numpy as np

from vcest.model.model import Model
from vcest.pedigree.order import generations
from vcest.runtime.arrays import Floats


def trends(model: Model, solutions: list[Floats]) -> dict[str, Any]:
    """The summary's entry ``trend``, if the genetic effect has a pedigree.

    Cohorts are years of birth if most animals have one, and otherwise generations.
    """
    effect = model.genetic
    if effect is None or effect.relationship.pedigree is None or model.pedigree is None:
        return {}
    years = model.pedigree.noted("birth", np.full(model.pedigree.size, np.nan))
    counted = ~np.isnan(years)
    if counted.mean() > 0.5:
        by = "year of birth"
        cohorts = years[counted].astype(np.int64)
    else:
        by = "generation"
        counted[:] = True
        cohorts = generations(model.pedigree.known).astype(np.int64)
    first = int(cohorts.min())
    sizes = np.bincount(cohorts - first)

    def means(values: Floats) -> list[float]:
        sums = np.bincount(cohorts - first, values[counted])
        return [float(f"{mean:.6g}") for mean in sums[sizes > 0] / sizes[sizes > 0]]

    ebv = (solutions[model.genetic_index] - model.base_means(solutions))[: effect.relationship.size]
    trend = {
        "by": by,
        "cohort": (first + np.flatnonzero(sizes)).tolist(),
        "values": {f"{term} {trait}": means(column) for (term, trait), column in zip(effect.components, ebv.T)},
    }
    if model.parameters.pedigree and model.parameters.pedigree.inbreeding:
        trend["inbreeding"] = means(effect.relationship.pedigree.one_plus_f - 1)
    return {"trend": trend}
