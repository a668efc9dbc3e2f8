"""Means by year of birth or generation, for a run's summary and so for the report."""

from typing import Any

import numpy as np

from vcest.model.model import Model
from vcest.pedigree.order import generations
from vcest.relationships.additive import Additive
from vcest.runtime.arrays import Array


def trends(model: Model, solutions: list[Array]) -> dict[str, Any]:
    """Of the first group with a relationship, if that is a pedigree's."""
    effect = model.main
    if effect is None or model.pedigree is None or not isinstance(effect.related, Additive):
        return {}
    years = model.pedigree.noted("birth", np.full(model.pedigree.size, np.nan))
    dated = ~np.isnan(years)
    rows, cohort = (dated, years[dated]) if dated.mean() > 0.5 else (slice(None), generations(model.pedigree.known))
    first = int(cohort.min())
    code = (cohort - first).astype(np.int64)
    counts = np.bincount(code)

    def means(values: Array) -> list[float]:
        return [float(f"{mean:.6g}") for mean in np.bincount(code, values[rows])[counts > 0] / counts[counts > 0]]

    values = (solutions[model.main_place] - model.base_means(solutions))[: effect.related.size]
    found: dict[str, Any] = {
        "by": "year of birth" if dated.mean() > 0.5 else "generation",
        "cohort": (first + np.flatnonzero(counts)).tolist(),
    }
    found["values"] = {f"{term} {trait}": means(column) for (term, trait), column in zip(effect.components, values.T)}
    if model.parameters.pedigree and model.parameters.pedigree.inbreeding:
        found["inbreeding"] = means(effect.related.a.diagonal - 1)
    return {"trend": found}
