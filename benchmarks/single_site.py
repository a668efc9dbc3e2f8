"""A plain single-site Gibbs sampler for one trait, as in Sorensen and Gianola (2002): the baseline for vcest's.

The model is y = class + animal + e. For a binary trait the class is random, beside a mean.
"""

import numba
import numpy as np

from vcest.gibbs.priors import matrix_priors
from vcest.model.model import Model
from vcest.runtime.arrays import Floats, Indices


def heritabilities(model: Model, iterations: int) -> Floats:
    """The last random effect's share of the variance at each iteration, under the model's own priors."""
    priors = matrix_priors(model)
    starts = []
    columns = []
    for effect in model.effects:
        level = effect.terms[0].level
        starts.append(np.searchsorted(np.sort(level), np.arange(len(effect.levels) + 1)).astype(np.uint32))
        columns.append(np.argsort(level, kind="stable").astype(np.uint32))
    a_inverse = model.random[-1].relationship.precision.sparse
    return _sample(
        np.random.Generator(np.random.SFC64(1)),
        iterations,
        model.observations.y[:, 0].copy(),
        not model.is_normal,
        tuple(starts),
        tuple(columns),
        (a_inverse.indptr.astype(np.uint32), a_inverse.indices.astype(np.uint32), a_inverse.data, a_inverse.diagonal()),
        np.array([[prior.scale.item(), prior.df, prior.start.item()] for prior in priors]),
    )


@numba.njit(fastmath=True, error_model="numpy")
def _above(rng: np.random.Generator, bound: float) -> float:
    """A standard normal value above the bound, by rejection (Robert 1995)."""
    while bound < 0.45:
        value = rng.standard_normal()
        if bound >= 0:
            value = abs(value)
        if value > bound:
            return value
    rate = (bound + np.sqrt(bound**2 + 4)) / 2
    while True:
        value = bound + rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() > (value - rate) ** 2:
            return value


@numba.njit(fastmath=True, error_model="numpy")
def _sample(
    rng: np.random.Generator,
    iterations: int,
    y: Floats,
    is_binary: bool,
    starts: tuple[Indices, ...],
    records: tuple[Indices, ...],
    a_inverse: tuple[Indices, Indices, Floats, Floats],
    priors: Floats,
) -> Floats:
    """The first effect is fixed and the last is the animal's. ``priors`` has each variance's scale, df and start."""
    row_start, column, entry, diagonal = a_inverse
    solutions = [np.zeros(len(start) - 1) for start in starts]
    variances = priors[:, 2].copy()
    scales = priors[:, 0].copy()  # the prior's, plus the sum of squares
    response = np.zeros(len(y)) if is_binary else y
    e = response.copy()
    shares = np.empty(iterations)
    for iteration in range(iterations):
        if is_binary:
            for i in range(len(y)):
                fitted = response[i] - e[i]
                sign = 1.0 if y[i] == 2 else -1.0
                e[i] = sign * _above(rng, -sign * fitted)
                response[i] = fitted + e[i]
        residual = variances[-1]
        for effect in range(len(starts)):
            u = solutions[effect]
            start = starts[effect]
            of_level = records[effect]
            is_animal = effect == len(starts) - 1
            ratio = residual / variances[effect - 1] if effect else 0.0
            change = 0.0
            for level in range(len(u)):
                pulled = u[level]
                own = 1.0
                if is_animal:
                    own = diagonal[level]
                    pulled = 0.0
                    for k in range(row_start[level], row_start[level + 1]):
                        pulled += entry[k] * u[column[k]]
                right = -ratio * pulled
                for k in range(start[level], start[level + 1]):
                    right += e[of_level[k]]
                inverse = 1 / (start[level + 1] - start[level] + ratio * own)
                step = right * inverse + np.sqrt(residual * inverse) * rng.standard_normal()
                change += step * (2 * pulled + step * own)
                u[level] += step
                for k in range(start[level], start[level + 1]):
                    e[of_level[k]] -= step
            if effect:
                scales[effect - 1] += change
                variances[effect - 1] = scales[effect - 1] / rng.chisquare(priors[effect - 1, 1] + len(u))
        if not is_binary:
            variances[-1] = (priors[-1, 0] + e @ e) / rng.chisquare(priors[-1, 1] + len(e))
        shares[iteration] = variances[-2] / variances.sum()
    return shares
