"""Taking the sampling noise out of what the shared effects add to the prediction errors.

Absorbing each class into the records' weights, as is customary, predicts those errors roughly and with
bias. The samples have no bias, but noise of known size. So regress the samples on the prediction over
all animals, and keep of each animal's departure from that line as much as is not noise.
"""

import numpy as np

from vcest.linalg.stacks import invert_in_place, product
from vcest.model.model import Model
from vcest.reliability.families import Families
from vcest.reliability.information import absorbed_effects, class_discounts, record_information
from vcest.runtime.arrays import Floats, Indices, spans

_FEWEST = 100  # animals for a regression, or for judging the noise
_LEAST_KEPT = 0.05  # of an animal's departure from the line


def predictors(model: Model, number: int, roots: list[Floats], errors: Floats) -> list[Floats]:
    """Stacks of matrices that the shared effects' share should follow. ``errors`` are those with them known."""
    in_full = record_information(model, number, roots)
    discounts = class_discounts(model, [number, *absorbed_effects(model, number)], roots)
    discounted = record_information(model, number, roots, discounts)
    stacks = [errors, product(errors, errors), product(errors, in_full.direct - discounted.direct, errors)]
    pedigree = model.random[number].animals.pedigree
    if pedigree is None:
        return stacks
    a = pedigree.given_base_populations
    rank = errors.shape[1]
    if_known = Families(a, rank, in_full.maternal).precisions(in_full.direct, 2)
    if_estimated = Families(a, rank, discounted.maternal).precisions(discounted.direct, 2)
    through_errors = product(errors, if_known - if_estimated, errors)
    return [*stacks, invert_in_place(if_estimated) - invert_in_place(if_known), through_errors]


def smoothed(sampled: Floats, draws: int, predictors: list[Floats], strata: list[Indices]) -> Floats:
    """``sampled`` and the predictors have a matrix for each animal. Each entry has its regression in each stratum."""
    result = sampled.copy()
    for animals in strata:
        if len(animals) >= _FEWEST:
            samples = sampled[animals]
            line = _regression(samples, [predictor[animals] for predictor in predictors])
            result[animals] = line + _share_kept(samples, line, draws)[:, None, None] * (samples - line)
    return result


def _regression(samples: Floats, predictors: list[Floats]) -> Floats:
    """The fitted values, entry by entry."""
    line = np.empty(samples.shape)
    for a, b in zip(*np.tril_indices(samples.shape[1])):
        x = np.column_stack([np.ones(len(samples)), *(predictor[:, a, b] for predictor in predictors)])
        x /= np.maximum(np.abs(x).max(0), 1e-300)
        coefficients = np.linalg.lstsq(x.T @ x, x.T @ samples[:, a, b], 1e-12)[0]
        line[:, a, b] = line[:, b, a] = x @ coefficients
    return line


def _share_kept(samples: Floats, line: Floats, draws: int) -> Floats:
    """For each animal, the share of its departure from the line that is not noise.

    A variance v from so many draws has the sampling variance 2 v^2 / draws. That differs along the line, so it is
    judged among animals with like predictions.
    """
    variances = np.einsum("naa->na", samples)
    departures = np.einsum("naa->na", samples - line)
    order = np.argsort(np.einsum("naa->n", line / np.maximum(np.abs(line).mean(0), 1e-300)))
    kept = np.empty(len(samples))
    for span in spans(len(order), max(len(order) // 10, _FEWEST)):
        alike = order[span]
        noise = 2 * (variances[alike] ** 2).mean(0) / (draws + 2)
        noise_share = np.mean(noise / np.maximum((departures[alike] ** 2).mean(0), 1e-300))
        kept[alike] = np.clip(1 - noise_share, _LEAST_KEPT, 1)
    return kept
