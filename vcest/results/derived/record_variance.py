"""The variance of one record of weight 1, and the parts that its terms contribute.

A term adds a'u to a record, where u holds the components of the record's level and the *loadings* a hold its
covariates. A random effect's part of the variance is the sum of k a' G0 b over all pairs of its terms, with k the
nominal relationship of their levels. That is linear in G0, so it is kept as the multipliers of G0's entries.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from vcest.model.design import RandomEffect, Term, basis_values
from vcest.model.model import Model
from vcest.results.derived.kinship import nominal_relationship
from vcest.runtime.arrays import Floats

_STEPS = 11  # along a covariate: both ends, and every tenth of the way

CovariateValues = dict[str, float]


@dataclass(frozen=True)
class Source:
    """A named part of a record's variance: the sum of ``multipliers`` times the entries of the effect's matrix."""

    name: str
    multipliers: Floats


class EffectVariance:
    """What one random effect adds to the variance of a record."""

    def __init__(self, effect: RandomEffect) -> None:
        self._effect = effect
        self._relationships = np.eye(len(effect.terms))
        for i, j in combinations(range(len(effect.terms)), 2):
            k = nominal_relationship(effect, effect.terms[i], effect.terms[j])
            self._relationships[i, j] = k
            self._relationships[j, i] = k

    def total(self, trait: int, at: CovariateValues) -> Floats:
        """The multipliers for all the terms, with the covariances among them."""
        return self._multipliers(list(range(len(self._effect.terms))), trait, at)

    def sources(self, trait: int, at: CovariateValues) -> list[Source]:
        """One for each class that acts on the trait: its terms, and those that ``plus`` adds to them."""
        by_class: dict[tuple[str, ...], list[int]] = {}
        for number, term in enumerate(self._effect.terms):
            if not term.added:
                members = by_class.setdefault(term.classes, [])
            if term.applies[trait]:
                members.append(number)
        return [
            Source(self._name(classes, members, trait), self._multipliers(members, trait, at))
            for classes, members in by_class.items()
            if members
        ]

    def _name(self, classes: tuple[str, ...], members: list[int], trait: int) -> str:
        """The component's name if there is only one, and otherwise the class's."""
        components = {int(row) for number in members for row in self._effect.terms[number].component[:, trait]}
        if len(components) == 1:
            return self._effect.components[components.pop()].term
        return ":".join(classes) or "-"

    def _multipliers(self, members: list[int], trait: int, at: CovariateValues) -> Floats:
        loadings = np.zeros((len(members), self._effect.width))
        for row, number in enumerate(members):
            term = self._effect.terms[number]
            if term.applies[trait]:
                loadings[row, term.component[:, trait]] = _covariates(term, at)
        return loadings.T @ self._relationships[np.ix_(members, members)] @ loadings


def _covariates(term: Term, at: CovariateValues) -> Floats:
    """The term's coefficients in a record. A covariate that ``at`` does not name is constant in the data."""
    if not term.spec or not term.spec.covariate or not term.extent:
        return np.ones(1)
    value = at.get(term.spec.covariate, term.extent.least)
    return basis_values(term.spec, np.array([value]))[0]


def covariate_steps(model: Model, trait: int, residual_class: int) -> list[CovariateValues]:
    """Even steps along each varying covariate of the trait's random terms, with the others at their means.

    Only those are kept at which the residual class occurs. Without such a covariate there is one empty step.
    """
    terms = {}
    for effect in model.random:
        for term in effect.terms:
            if term.spec and term.spec.covariate and term.extent and term.applies[trait]:
                varies = term.extent.least < term.extent.greatest
                if varies:
                    terms[term.spec.covariate] = term
    means = {name: term.extent.mean for name, term in terms.items() if term.extent}
    steps = [
        means | {name: float(value)}
        for name, term in terms.items()
        for value in _steps_in_class(model, term, trait, residual_class)
    ]
    return steps or [{}]


def _steps_in_class(model: Model, term: Term, trait: int, residual_class: int) -> Floats:
    """A class occurs at a step that lies among its records, or if it has the record nearest to that step.

    A class that falls between two steps gets one at its own median.
    """
    assert term.extent
    steps = np.linspace(term.extent.least, term.extent.greatest, _STEPS)
    if len(model.residual.classes) == 1 or term.x is None:
        return steps
    records = np.flatnonzero(model.observations.observed[: len(term.x), trait] & (term.level[: len(term.x)] >= 0))
    x = term.x[records]
    in_class = x[model.residual.record_class[records] == residual_class]
    if not len(in_class):
        return steps[:0]
    distance = _distances(steps, in_class)
    is_among = (steps >= in_class.min()) & (steps <= in_class.max()) & (distance <= (steps[1] - steps[0]) / 2)
    occurs = is_among | (distance <= _distances(steps, x))
    return steps[occurs] if occurs.any() else np.median(in_class, keepdims=True)


def _distances(steps: Floats, x: Floats) -> Floats:
    """From each step to the nearest x."""
    return np.abs(steps[:, None] - np.unique(x)).min(1)
