"""Random effects and residuals drawn from the model."""

from collections.abc import Sequence

import numpy as np

from vcest.mme.equations import within
from vcest.model.model import Model
from vcest.runtime.arrays import Array


def standard_effects(model: Model, rng: np.random.Generator, columns: int) -> tuple[list[Array], Array]:
    """For each group, values with covariance K x I; and residuals with covariance I over the record's weight."""
    effects = []
    for effect in model.random:
        w = np.zeros((len(effect.levels), effect.width * columns))
        w[: effect.related.size] = effect.related.sample(rng, w.shape[1])
        effects.append(w.reshape(len(w), effect.width, columns))
    observations = model.observations
    return effects, rng.normal(size=(*observations.y.shape, columns)) / np.sqrt(observations.weight)[:, None, None]


def simulate(model: Model, roots: Sequence[Array], rng: np.random.Generator, columns: int) -> tuple[list[Array], Array]:
    """Each group's effects (levels, components, columns), and the residuals (records, traits, columns)."""
    effects, errors = standard_effects(model, rng, columns)
    for number, root in enumerate(roots[len(effects) :]):
        own = model.observations.residual_class == number
        errors[own] = within(root, errors[own][:, : root.shape[1]])
    return [within(root, w[:, : root.shape[1]]) for root, w in zip(roots, effects)], errors
