"""Taking the sampling noise out of the shared effects' errors.

Absorbing each class into the records' weights, as is customary, predicts those errors roughly and with
bias. The samples have no bias, but noise of known size. So regress the samples on the prediction over
all animals, and keep of each animal's departure from that line as much as is not noise.
"""

import numpy as np

from vcest.model.model import Model
from vcest.runtime.arrays import Array, spans


def discounts(model: Model, known: list[int], roots: list[Array]) -> Array:
    """(records, traits): the share of a record that is left once its classes, but for the ``known`` groups, are
    estimated.
    """
    observations = model.observations
    weights, left = observations.observed * observations.weight[:, None], np.ones(observations.y.shape)
    residuals = np.mean([(root**2).sum(1) for root in roots[len(model.random) :]], axis=0)
    effects = [(effect, np.full(effect.width, np.inf)) for effect in model.fixed]
    effects += [
        (effect, (root**2).sum(1)) for n, (effect, root) in enumerate(zip(model.random, roots)) if n not in known
    ]
    for effect, variances in effects:
        for term in (term for term in effect.terms if term.values is None):
            for trait in np.flatnonzero(term.applies):
                totals = np.bincount(term.level + 1, weights[:, trait])[term.level + 1]
                totals += residuals[trait] / max(variances[term.component[0, trait]], 1e-30) + 1e-300
                left[:, trait] *= 1 - (term.level >= 0) * weights[:, trait] / totals
    return np.maximum(left, 0)


def smoothed(sampled: Array, draws: int, predictors: list[Array], strata: list[Array]) -> Array:
    """All are stacks of matrices, one for each animal. Each entry has its own regression in each stratum."""
    result, k = sampled.copy(), sampled.shape[1]
    for animals in (animals for animals in strata if len(animals) >= 100):
        line = np.empty((len(animals), k, k))
        for a, b in zip(*np.tril_indices(k)):
            x = np.column_stack([np.ones(len(animals)), *(predictor[animals, a, b] for predictor in predictors)])
            x /= np.maximum(np.abs(x).max(0), 1e-300)
            line[:, a, b] = line[:, b, a] = x @ np.linalg.lstsq(x.T @ x, x.T @ sampled[animals, a, b], 1e-12)[0]
        departure = sampled[animals] - line
        # The share of noise differs along the line, so it is judged among animals with like predictions.
        order = np.argsort(np.einsum("naa->n", line / np.maximum(np.abs(line).mean(0), 1e-300)))
        for part in (order[span] for span in spans(len(order), max(len(order) // 10, 100))):
            own, gaps = (np.einsum("naa->na", stack) for stack in (sampled[animals[part]], departure[part]))
            noise = np.mean(2 * (own**2).mean(0) / (draws + 2) / np.maximum((gaps**2).mean(0), 1e-300))
            result[animals[part]] = line[part] + np.clip(1 - noise, 0.05, 1) * departure[part]
    return result
