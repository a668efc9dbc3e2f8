"""Where the data are thin: small levels of the fixed classes, and base populations that rest on few records."""

from typing import Any

import numpy as np

from vcest.model.model import Model
from vcest.model.thin_groups import FEW_RECORDS

SMALL_CLASS = 5
"""A level with fewer observations is small. A single one says nothing of its animal, and two say half of one each."""


def class_sizes(model: Model) -> list[dict[str, Any]]:
    """For each fixed class and trait: its levels, the single and the small ones, and the observations in the small."""
    rows = []
    for effect in model.fixed:
        term = effect.terms[0]
        if not term.classes or term.values is not None:
            continue
        for (name, trait), number in zip(effect.components, np.flatnonzero(term.applies)):
            sizes = np.bincount(term.level[model.observations.observed[:, number] & (term.level >= 0)])
            sizes = sizes[sizes > 0]
            small = sizes[sizes < SMALL_CLASS]
            counts = {"levels": len(sizes), "single": int((sizes == 1).sum()), "small": len(small)}
            rows.append({"term": name, "trait": trait, **counts, "observations_in_small": int(small.sum())})
    return rows


def thin_base_populations(model: Model) -> list[dict[str, Any]]:
    """For each trait, the unknown-parent groups or metafounders with few records: Q'Z'1 is below ``FEW_RECORDS``."""
    effect = next((effect for effect in model.random if len(effect.animals.base_populations)), None)
    if effect is None:
        return []
    level = effect.direct_term.level + 1
    counts = [np.bincount(level, observed, len(effect.levels) + 1)[1:] for observed in model.observations.observed.T]
    records = effect.animals.qt_times(np.column_stack(counts))
    names = effect.levels.take(effect.animals.base_populations).to_pylist()
    return [
        {"trait": model.traits[trait], "level": names[population], "records": round(records[population, trait], 2)}
        for trait, population in np.argwhere((records < FEW_RECORDS).T & effect.direct_term.applies[:, None])
    ]
