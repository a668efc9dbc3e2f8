"""What a REML fit's summary says of its model, so that two fits can be compared later from their folders alone."""

from typing import Any

import numpy as np

from vcest.model.model import Model


def description(model: Model) -> dict[str, Any]:
    """The records and the designs go by sums that do not depend on the order of the records."""
    y = model.observations.y
    observed = model.observations.observed
    records = {
        trait: [int(observed[:, number].sum()), float(y[:, number].sum()), float(y[:, number] @ y[:, number])]
        for number, trait in enumerate(model.traits)
    }
    fixed = {}
    random = {}
    for effect in model.effects:
        sums = effect.zt_times(y[:, :, None] ** 2)
        of_fixed_levels = effect.to_fixed_levels(sums)
        for number, (term, trait) in enumerate(effect.components):
            if effect.name != "fixed":
                random[f"{term} for {trait} in {effect.name}"] = [float(np.linalg.norm(sums[:, number]))]
            if effect.fixed_levels:
                name = f"{term} for {trait}" if effect.name == "fixed" else f"the groups of {term} for {trait}"
                fixed[name] = [float(np.linalg.norm(of_fixed_levels[:, number]))]
    return {"records": records, "fixed": fixed, "random": random, "matrices": _matrices(model)}


def _matrices(model: Model) -> dict[str, dict[str, Any]]:
    matrices = {}
    for matrix in model.matrices:
        settings = matrix.settings
        is_used = matrix.free if settings.estimate else matrix.required() != 0
        names = [trait if matrix.is_residual else f"{term} for {trait}" for term, trait in matrix.components]
        matrices[matrix.name] = {
            "entries": [sorted([names[i], names[j]]) for i, j in np.argwhere(np.tril(is_used))],
            "structure": settings.structure.model_dump(),
            "held": None if settings.estimate else matrix.required().tolist(),
            "by": model.residual_settings.by if matrix.is_residual else None,
            "shapes": [correlation.name for correlation in model.correlations if correlation.group == matrix.effect],
        }
    return matrices
