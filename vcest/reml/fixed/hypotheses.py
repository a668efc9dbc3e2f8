"""What it means that a fixed term has no effect, given all the others.

The term's solutions are zero, but for what the other terms could as well take up. A class that carries the mean may
have all its levels equal, and an interaction may be the sum of its main effects.
"""

import numpy as np
from scipy.linalg import null_space

from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.runtime.arrays import Floats, Mask

_ROUNDING = 1e-4  # of a coefficient, against its usual size


def testable(model: Model, number: int, trait: int, loads: list[Floats], influence: Floats) -> Floats:
    """Orthonormal combinations of the term's solutions that are zero under the hypothesis, as solutions by df.

    ``loads`` give those solutions from the model's, and ``influence`` (records, traits, solutions) gives them from y.
    """
    observed = model.observations.observed[:, trait]
    lengths = np.linalg.norm(influence[:, trait], axis=0)
    taken_up: list[Floats] = [np.empty((0, len(lengths)))]
    terms = model.fixed[number].terms
    if all(term.values is None and (term.level[observed] >= 0).all() for term in terms):
        taken_up.append(_beyond_rounding(influence[:, trait].sum(0, keepdims=True), lengths))
    for other, (effect, estimable) in enumerate(zip(model.effects, model.fixed_part.estimable)):
        if other != number and not estimable.all():
            on_effect = loads[other] if other < len(loads) else 0
            moves = _moves(effect, trait, on_effect, influence)[~estimable & ~_lost_constants(model, other)]
            taken_up.append(_beyond_rounding(moves, lengths))
    rows = np.vstack(taken_up)
    return null_space(rows, _ROUNDING) if len(rows) else np.eye(len(lengths))


def are_estimable(model: Model, trait: int, loads: list[Floats], influence: Floats) -> Mask:
    """Whether each column of the loads gives a value that does not depend on which levels were set to zero."""
    is_estimable = np.ones(influence.shape[2], bool)
    for effect, part in zip(model.fixed, loads):
        is_estimable &= np.abs(_moves(effect, trait, part, influence)).max((0, 1)) <= _ROUNDING
    return is_estimable


def _moves(effect: Effect, trait: int, loads: Floats | float, influence: Floats) -> Floats:
    """X'v - l, as (fixed levels, components, columns), for covariates of size one.

    That is zero but at the dependent levels. There it is how far l'b moves if the other levels take that one's place.
    """
    of_trait = np.zeros(influence.shape)
    of_trait[:, trait] = influence[:, trait]
    sizes = np.zeros(effect.width)
    for term in effect.terms:
        if term.applies[trait]:
            np.maximum.at(sizes, term.component[:, trait], np.abs(term.covariates()).max(0))
    return (effect.to_fixed_levels(effect.zt_times(of_trait)) - loads) / np.where(sizes > 0, sizes, 1)[:, None]


def _lost_constants(model: Model, number: int) -> Mask:
    """The components of an effect that are the constant of a Legendre curve, where a class stands in for that."""
    effect = model.effects[number]
    term = effect.terms[0]
    has_class = any(centring.effect == number and centring.intercepts for centring in model.centrings)
    return np.isin(np.arange(effect.width), term.component[0]) & term.has_constant & has_class


def _beyond_rounding(coefficients: Floats, usual: Floats) -> Floats:
    """The rows that are not zero beside the ``usual`` size of each column, at length one."""
    rows = coefficients[(np.abs(coefficients) > _ROUNDING * usual).any(1)]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
