"""The thresholds and the liabilities of one categorical trait, given everything else."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from vcest.gibbs.state import ChainState
from vcest.gibbs.steps.small import inverse, lower_root
from vcest.model.model import Model
from vcest.model.residuals.base import InverseTable
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.jit import at, kernel
from vcest.threshold.intervals import log_probability
from vcest.threshold.working import bounds, marginal_thresholds

_STRIDE = 2.4  # of a random walk in one dimension, in standard deviations
_FEW = 200  # liabilities for which further tries would cost more than they save
_LEAST_SUCCESS = 0.3


class Liabilities:
    """Given its record's other residuals, a liability is normal, and cut off at its category's thresholds."""

    def __init__(self, model: Model, trait: int) -> None:
        self._trait = trait
        self._records = np.flatnonzero(model.observations.observed[:, trait])
        self._scores = model.observations.y[self._records, trait].astype(np.int64)
        self._above_first = np.flatnonzero(self._scores > 1)
        self._proposal = _proposal_root(model, trait)

    def update(self, state: ChainState, r_inverse: InverseTable) -> None:
        means = np.empty(len(self._records))
        deviations = np.empty(len(self._records))
        _condition(self._records, self._trait, r_inverse, state.response, state.errors, means, deviations)
        if self._proposal.size:
            self._update_thresholds(state, means[self._above_first], deviations[self._above_first])
        liabilities = draw_truncated(state.rng, bounds(state.thresholds[self._trait]), self._scores, means, deviations)
        _replace(self._records, self._trait, liabilities, state.response, state.errors)

    def _update_thresholds(self, state: ChainState, means: Floats, deviations: Floats) -> None:
        """A Metropolis step with the liabilities integrated out (Cowles 1996). Given them, it could hardly move."""
        scores = self._scores[self._above_first]

        def log_likelihood(thresholds: Floats) -> float:
            edges = bounds(thresholds)
            lower = (edges[scores - 1] - means) / deviations
            return float(log_probability(lower, (edges[scores] - means) / deviations).sum())

        current = state.thresholds[self._trait]
        proposed = current.copy()
        proposed[1:] += self._proposal @ state.rng.standard_normal(len(self._proposal))
        is_in_order = (np.diff(proposed) > 0).all()
        if is_in_order and log_likelihood(proposed) - log_likelihood(current) > -state.rng.standard_exponential():
            state.thresholds[self._trait] = proposed


def _proposal_root(model: Model, trait: int) -> Floats:
    """From the information that the categories' counts have on the thresholds after the first."""
    quantiles = marginal_thresholds(model, trait)
    free = len(quantiles) - 1
    if not free:
        return np.empty((0, 0))
    counts = model.category_counts(trait)
    densities = np.exp(-(quantiles[1:] ** 2) / 2) / np.sqrt(2 * np.pi)
    slopes = (np.eye(free + 2, free, -1) - np.eye(free + 2, free, -2)) * densities  # of the categories' shares
    information = counts.sum() * model.residual.weights(trait).sum() * (slopes.T / counts) @ slopes
    return _STRIDE / np.sqrt(free) * lower_root(inverse(information))


def draw_truncated(
    rng: np.random.Generator, edges: Floats, scores: Indices, means: Floats, deviations: Floats
) -> Floats:
    """Normal values between ``edges[scores - 1]`` and ``edges[scores]``.

    Plain draws are kept if they fall inside, while that often succeeds. The rest invert the distribution function.
    """
    values = np.empty(len(means))
    waiting = np.arange(len(means))
    while len(waiting) > _FEW:
        tried = len(waiting)
        waiting = waiting[: _keep_inside(edges, scores, means, deviations, rng.standard_normal(tried), waiting, values)]
        if len(waiting) > (1 - _LEAST_SUCCESS) * tried:
            break
    means = means[waiting]
    deviations = deviations[waiting]
    lower = (edges[scores[waiting] - 1] - means) / deviations
    upper = (edges[scores[waiting]] - means) / deviations
    sign = np.where(lower > -upper, -1, 1)  # the lower tail is the precise one
    log_outer = log_ndtr(np.maximum(sign * lower, sign * upper))
    share_inside = -np.expm1(log_ndtr(np.minimum(sign * lower, sign * upper)) - log_outer)
    standard = ndtri_exp(log_outer + np.log1p(-share_inside * rng.random(len(waiting))))
    values[waiting] = means + deviations * sign * standard
    return values


@kernel
def _keep_inside(
    edges: Floats, scores: Indices, means: Floats, deviations: Floats, noise: Floats, waiting: Indices, values: Floats
) -> int:
    """Try those that are waiting. Returns how many still are, which then stand first."""
    left = 0
    for number in range(len(waiting)):
        i = waiting[number]
        value = means[i] + deviations[i] * noise[number]
        values[i] = value
        waiting[left] = i
        left += (value <= edges[scores[i] - 1]) | (value > edges[scores[i]])
    return left


@kernel
def _condition(
    records: Indices,
    trait: int,
    r_inverse: InverseTable,
    response: Floats,
    errors: Floats,
    means: Floats,
    deviations: Floats,
) -> None:
    traits = errors.shape[1]
    for number in range(len(records)):
        record = records[number]
        block_row = at(r_inverse.matrices, (r_inverse.pattern[record] * traits + trait) * traits)
        pull = 0.0
        for other in range(traits):
            pull += block_row[other] * errors[record, other]
        variance = 1 / (block_row[trait] * r_inverse.weight[record])
        means[number] = response[record, trait] - pull * r_inverse.weight[record] * variance
        deviations[number] = np.sqrt(variance)


@kernel
def _replace(records: Indices, trait: int, liabilities: Floats, response: Floats, errors: Floats) -> None:
    for number in range(len(records)):
        record = records[number]
        errors[record, trait] += liabilities[number] - response[record, trait]
        response[record, trait] = liabilities[number]
