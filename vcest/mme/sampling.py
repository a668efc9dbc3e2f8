"""Random effects and residuals drawn from the model."""

from collections.abc import Sequence

import numpy as np

from vcest.linalg.stacks import per_level
from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.runtime.arrays import Floats


def simulate(
    model: Model, roots: Sequence[Floats], rng: np.random.Generator, columns: int
) -> tuple[list[Floats], Floats]:
    """Each random effect's values (levels, components, columns), and the residuals (records, traits, columns).

    Fixed unknown-parent groups get zeros.
    """
    effects = [_sample_effect(effect, root, rng, columns) for effect, root in zip(model.random, roots)]
    return effects, model.residuals_at(roots).sample(rng, columns)


def simulate_records(model: Model, roots: Sequence[Floats], rng: np.random.Generator, columns: int) -> Floats:
    """Z u + e, as (records, traits, columns)."""
    effects, y = simulate(model, roots, rng, columns)
    for effect, u in zip(model.random, effects):
        effect.z_times(u, y)
    return y


def _sample_effect(effect: RandomEffect, root: Floats, rng: np.random.Generator, columns: int) -> Floats:
    """Values with the covariance K x G0. As many are drawn whatever G0's rank, so that a seed keeps its meaning."""
    independent = np.zeros((len(effect.levels), effect.width * columns))
    independent[: effect.relationship.size] = effect.relationship.sample(rng, effect.width * columns)
    if effect.animals.group_variance:
        groups = rng.normal(size=(effect.relationship.extra_levels, effect.width * columns))
        independent += effect.animals.q_times(np.sqrt(effect.animals.group_variance) * groups)
    by_component = independent.reshape(len(effect.levels), effect.width, columns)
    return per_level(root, by_component[:, : root.shape[1]])
