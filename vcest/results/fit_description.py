"""What a REML fit's summary says of its model, so that two fits can be compared later from their folders alone."""

from typing import Any

import numpy as np

from vcest.model.model import Model


def description(model: Model) -> dict[str, Any]:
    """The records and the fixed design go by sums that do not depend on the order of the records."""
    y = model.observations.y
    observed = model.observations.observed
    records = {
        trait: [int(observed[:, number].sum()), float(y[:, number].sum()), float(y[:, number] @ y[:, number])]
        for number, trait in enumerate(model.traits)
    }
    fixed = {}
    for effect in model.effects:
        sums = effect.to_fixed_levels(effect.zt_times(y[:, :, None] ** 2))[:, :, 0]
        for (term, trait), of_levels in zip(effect.components, sums.T) if effect.fixed_levels else ():
            name = f"{term} for {trait}" if effect.name == "fixed" else f"the groups of {term} for {trait}"
            fixed[name] = [float(np.linalg.norm(of_levels))]
    return {"records": records, "fixed": fixed, "matrices": _matrices(model)}


def _matrices(model: Model) -> dict[str, dict[str, Any]]:
    matrices = {}
    for matrix in model.matrices:
        settings = matrix.settings
        is_used = matrix.free if settings.estimate else matrix.required() != 0
        names = [trait if matrix.is_residual else f"{term} for {trait}" for term, trait in matrix.components]
        source: object
        if matrix.is_residual:
            source = model.parameters.data.weight if model.parameters.data else None
        else:
            relationship = model.parameters.random[matrix.effect].relationship
            file = relationship.matrix or relationship.inverse or relationship.factor
            source = relationship.kind or (file.name if file else "identity")  # ar1 is the identity at a rho of 0
            pedigree = model.parameters.pedigree
            if pedigree and pedigree.file and relationship.kind in ("pedigree", "single_step"):
                source = [source, pedigree.file.name, pedigree.depth]
        matrices[matrix.name] = {
            "entries": [sorted([names[i], names[j]]) for i, j in np.argwhere(np.tril(is_used))],
            "structure": settings.structure.model_dump(),
            "held": None if settings.estimate else matrix.required().tolist(),
            "source": source,
            "by": model.parameters.residual.by if matrix.is_residual else None,
            "shapes": [shape.name for shape in model.shapes if shape.group == matrix.effect],
        }
    return matrices
