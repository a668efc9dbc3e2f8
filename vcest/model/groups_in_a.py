"""Single-step with the unknown-parent groups (UPG) in A^-1 alone, as BLUPF90 has them.

H^-1 is then A^-1 with Quaas's rows for the groups, plus G^-1 - A22^-1 on the genotyped animals' whole values. That is
no covariance's inverse: along the groups only G^-1 - A22^-1 is left, which is not positive. So the equations have
solutions, but no likelihood and no prediction errors. Those are taken with the groups in H.
"""

from dataclasses import replace

import numpy as np

from vcest.model.model import Model
from vcest.relationships.single_step.matrix import SingleStep
from vcest.runtime import journal


def with_groups_in_a(model: Model) -> Model:
    """The model to solve. G ties down each group that has a genotyped descendant, so no such group is set to zero."""
    if not model.has_groups_in_a:
        return model
    moved = _with_upg_in_g(model, False)
    with journal.silenced():
        estimable = list(moved.fixed_part.estimable)
    for number, effect in enumerate(model.random, len(model.fixed)):
        genotyped = effect.animals.genotyped
        if genotyped and effect.fixed_levels:
            estimable[number] = estimable[number] | (genotyped.q2t_times(np.ones((len(genotyped.levels), 1))) > 0)
    return moved.with_fixed_part(replace(model.changed(random=[]).fixed_part, estimable=estimable))


def with_groups_in_h(model: Model, subject: str) -> Model:
    """The model for a job that needs a likelihood. ``subject`` names its results, in the plural."""
    if not model.has_groups_in_a:
        return model
    journal.warn(
        f"The {subject} are computed with the unknown-parent groups in H. With the groups in A alone, the equations "
        "are not positive definite, and define only solutions."
    )
    parts = (effect.animals.genotyped for effect in model.random)
    return model if all(part.upg_in_g for part in parts if part) else _with_upg_in_g(model, True)


def _with_upg_in_g(model: Model, upg_in_g: bool) -> Model:
    random = [
        replace(effect, relationship=k.with_upg_in_g(upg_in_g))
        if isinstance(k := effect.relationship, SingleStep)
        else effect
        for effect in model.random
    ]
    return model.changed(random=random)
