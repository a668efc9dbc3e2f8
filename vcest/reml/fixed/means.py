"""Predicted means for the levels of a fixed class.

A mean is the expected record of that level, with every other class averaged evenly over its levels, each covariate at
its mean, and the random effects at zero. Levels that are nested in another class share their part of it evenly.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from vcest.model.design import Term, basis_values
from vcest.model.model import Model
from vcest.model.user_basis import UserBasis
from vcest.reml.fixed.hypotheses import are_estimable
from vcest.runtime.arrays import Floats, Indices

COLUMNS = ["term", "trait", "level", "mean", "se"]
_SWEEPS = 100  # of proportional fitting

Covariances = Callable[[list[Floats]], tuple[Floats, Floats]]
"""Of estimates with given loads on the fixed solutions, and their influence on the records."""


class PredictedMeans:
    """It gathers the rows of predicted_means.txt. The ``basis`` is that of covariates about their means."""

    def __init__(
        self, model: Model, basis: UserBasis, solutions: list[Floats], covariances: Covariances, most_levels: int
    ) -> None:
        self._most_levels = most_levels
        self._model = model
        self._basis = basis
        self._solutions = solutions
        self._covariances = covariances
        self._parts: list[pd.DataFrame] = []

    def table(self) -> pd.DataFrame:
        return pd.concat(self._parts, ignore_index=True) if self._parts else pd.DataFrame(columns=COLUMNS)

    def add(self, number: int, trait: int) -> None:
        """If this effect is a plain class. A mean that the design cannot estimate, as with an empty cell, is NaN."""
        model = self._model
        effect = model.fixed[number]
        term = effect.terms[0]
        if term.spec is None or term.values is not None or len(effect.terms) > 1:
            return
        records = np.flatnonzero(model.observations.observed[:, trait] & (term.level >= 0))
        levels, column = np.unique(term.level[records], return_inverse=True)
        if len(levels) > self._most_levels:
            return
        loads = self._basis.centred_loads(self._loads(trait, term, records, column))
        means = np.sum([np.tensordot(values, part) for values, part in zip(self._solutions, loads)], axis=0)
        covariances, influence = self._covariances(loads)
        errors = np.sqrt(np.abs(covariances.diagonal()))
        values = np.where(are_estimable(model, trait, loads, influence), [means, errors], np.nan)
        names = (term.spec.title, model.traits[trait], effect.levels.take(levels).to_pylist())
        self._parts.append(pd.DataFrame(dict(zip(COLUMNS, (*names, *values)))))

    def _loads(self, trait: int, subject: Term, records: Indices, column: Indices) -> list[Floats]:
        """On each effect, with a column for each level of the ``subject``. The coarsest classes are weighted first."""
        fixed = self._model.fixed
        loads: list[Floats] = [np.zeros((len(one.levels), one.width, int(column.max()) + 1)) for one in fixed]
        terms = [(number, term) for number, one in enumerate(fixed) for term in one.terms if term.applies[trait]]
        weighted: list[tuple[Indices, Floats]] = []
        for number, term in sorted(terms, key=lambda pair: len(np.unique(pair[1].level[records]))):
            level = term.level[records]
            is_tied = bool(set(term.classes) & set(subject.classes))
            shares = _even_shares(level, len(fixed[number].levels), column, is_tied)
            # An interaction gets one sweep, so that a mean over its empty cells stays undefined.
            _fit_to_coarser(shares, level, weighted, 1 if len(term.classes) > 1 else _SWEEPS)
            weighted.append((level, shares))
            loads[number][:, term.component[:, trait]] += shares[:, None] * self._typical(number, term)[:, None]
        return loads

    def _typical(self, number: int, term: Term) -> Floats:
        """The term's covariates where the user's own is at its mean."""
        if term.spec is None or term.extent is None:
            return np.ones(1)
        is_centred = any(centring.effect == number and centring.intercepts for centring in self._model.centrings)
        is_about_mean = is_centred and not term.has_constant
        return basis_values(term.spec, np.array([0 if is_about_mean else term.extent.mean]))[0]


def _even_shares(level: Indices, levels: int, column: Indices, is_tied: bool) -> Floats:
    """Levels by columns, from each record's level and column.

    A class that ``is_tied`` to the subject by a column of the data, or that nests it or is nested in it, counts only
    with the levels that occur together with the subject's.
    """
    occurs = np.zeros((levels, int(column.max()) + 1), bool)
    occurs[level[level >= 0], column[level >= 0]] = True
    is_nested = occurs.sum(1).max() == 1 or occurs.sum(0).max() == 1
    if not is_nested and not is_tied:
        occurs[:] = occurs.any(1, keepdims=True)
    return occurs / np.maximum(occurs.sum(0), 1)


def _fit_to_coarser(shares: Floats, level: Indices, others: list[tuple[Indices, Floats]], sweeps: int) -> None:
    """Scale a class's shares, so that they add up to those of each of the ``others`` in which it is nested.

    That is iterative proportional fitting. ``others`` have each record's level, and their shares.
    """
    margins = []
    for other_level, other_shares in others:
        nesting = np.zeros(len(shares), int)
        nesting[level] = other_level
        if min(level.min(), other_level.min()) >= 0 and np.array_equal(nesting[level], other_level):
            margins.append((nesting, other_shares))
    for _ in range(sweeps):
        before = shares.copy()
        for nesting, wanted in margins:
            sums = np.zeros(wanted.shape)
            np.add.at(sums, nesting, shares)
            shares *= (wanted / np.where(sums > 0, sums, 1))[nesting]
        if np.allclose(shares, before, 1e-10, 0):
            break
