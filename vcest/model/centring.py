"""Centring and orthogonalising the covariates of fixed terms, within each of their levels.

A cubic in the calendar year is all but dependent on the mean, and normal equations square the harm.
The change of basis is unit triangular, so it alters neither the fit nor the likelihood. ``user_basis`` undoes it.
"""

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np

from vcest.model.design import Effect, Term
from vcest.runtime.arrays import Floats, Indices, Mask

_ROUNDING = 1e-13  # of a value
_DEPENDENT = 1e-8  # of a column's length within a level, left after the earlier columns


class Intercept(NamedTuple):
    """The fixed class that takes up a regression's means, for one trait."""

    effect: int
    regression_level: Indices  # for each of its levels, the level of the regression that it is nested in, or -1


@dataclass(frozen=True)
class Centring:
    """Within a level of one fixed effect, the covariates in use are ``[1, the user's covariates] @ mixing[level]``.

    ``about_mean`` is the same for the powers of the covariate less its mean over all levels, which have no origin.
    Without ``intercepts`` the origin is part of the model, the two are equal, and their first rows are zero.
    """

    effect: int
    mixing: Floats  # (levels, 1 + coefficients, coefficients); unit upper triangular below the first row
    about_mean: Floats
    intercepts: dict[int, Intercept]  # by trait


def largest_class(fixed: list[Effect], trait: int) -> int | None:
    """The plain class with the most levels among a trait's fixed effects. None of its levels is ever set to zero."""
    return next(iter(_plain_classes(fixed, trait)), None)


def _plain_classes(fixed: list[Effect], trait: int) -> list[int]:
    """The largest first."""

    def is_plain_class(effect: Effect) -> bool:
        term = effect.terms[0]
        return len(effect.terms) == 1 and term.values is None and bool(term.applies[trait])

    classes = [number for number, effect in enumerate(fixed) if is_plain_class(effect)]
    return sorted(classes, key=lambda number: -len(fixed[number].levels))


def centre(fixed: list[Effect], observed: Mask) -> tuple[list[Effect], list[Centring]]:
    """The fixed effects with orthogonal covariates, centred where a class takes up the means; and how to undo that."""
    centred = list(fixed)
    centrings = []
    for number, effect in enumerate(fixed):
        term = effect.terms[0]
        if term.values is None or len(effect.terms) > 1:
            continue
        intercepts = _intercepts(fixed, term, observed)
        if not intercepts and len(term.component) == 1:
            continue
        records = np.flatnonzero(observed[:, term.applies].any(1) & (term.level >= 0))
        levels = _Levels(term.level[records], len(effect.levels))
        columns, mixing, about_mean = _columns(term, records, levels, bool(intercepts))
        orthogonalising = _orthogonalise(columns, levels)[:, :, 1:]
        values = np.zeros(term.values.shape)
        values[records] = columns[1:].T
        centred[number] = replace(effect, terms=[replace(term, values=values)])
        centrings.append(Centring(number, mixing @ orthogonalising, about_mean @ orthogonalising, intercepts))
    return centred, centrings


def _intercepts(fixed: list[Effect], regression: Term, observed: Mask) -> dict[int, Intercept]:
    """For each of the regression's traits, the largest class that is nested in its levels. Empty if one has none."""
    intercepts = {}
    for trait in np.flatnonzero(regression.applies).tolist():
        level = regression.level[observed[:, trait]]
        for number in _plain_classes(fixed, trait):
            class_level = fixed[number].terms[0].level[observed[:, trait]]
            regression_level = np.full(len(fixed[number].levels) + 1, -1)
            regression_level[class_level] = level
            regression_level[-1] = -1  # a record without the class must be without the regression too
            if np.array_equal(regression_level[class_level], level):
                intercepts[trait] = Intercept(number, regression_level[:-1])
                break
        else:
            return {}
    return intercepts


class _Levels:
    """Of a regression's records."""

    def __init__(self, of_record: Indices, count: int) -> None:
        self.of_record = of_record
        self.count = count
        self._records = np.maximum(np.bincount(of_record, minlength=count), 1)

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.of_record, values, self.count) / self._records


def _columns(term: Term, records: Indices, levels: _Levels, has_intercept: bool) -> tuple[Floats, Floats, Floats]:
    """Columns that span the term in each level, as (1 + coefficients, records), after a constant or else zeros.

    With them come the matrices (levels, 1 + coefficients, 1 + coefficients) that give them from a constant and the
    user's covariates, and from those about the mean. Powers are of x less its level's mean m, so that no digits are
    lost: (x - m)^j, or without an intercept x (x - m)^(j - 1).
    """
    assert term.extent and term.values is not None and term.x is not None
    degree = len(term.component)
    constant = np.full(len(records), float(has_intercept))
    same = np.tile(np.eye(degree + 1), (levels.count, 1, 1))
    if term.has_constant:
        return np.vstack([constant, term.values[records].T]), same, same
    x = term.x[records]
    means = levels.means(x)
    deviations = _difference(x, means[levels.of_record])
    powers = np.vander(deviations, degree + 1, increasing=True).T
    if has_intercept:
        about_mean = _binomials(_difference(means, term.extent.mean), degree)
        return np.ascontiguousarray(powers), _binomials(means, degree), about_mean
    same[:, 1:, 1:] = _binomials(means, degree - 1)
    return np.vstack([constant, x * powers[:-1]]), same, same


def _difference(a: Floats, b: Floats | float) -> Floats:
    """Exactly zero where the two differ only by rounding."""
    return np.where(np.abs(a - b) <= _ROUNDING * np.abs(a), 0, a - b)


def _binomials(origins: Floats, degree: int) -> Floats:
    """For each origin m, the matrix whose column j holds the coefficients of (x - m)^j on 1, x, x^2, ..."""
    matrices = np.zeros((len(origins), degree + 1, degree + 1))
    for j in range(degree + 1):
        for i in range(j + 1):
            matrices[:, i, j] = comb(j, i) * (-origins) ** (j - i)
    return matrices


def _orthogonalise(columns: Floats, levels: _Levels) -> Floats:
    """Gram-Schmidt without scaling, within each level and in place. Returns each level's mixing of the old columns.

    What is left of a column only by rounding becomes zero.
    """
    mixing = np.tile(np.eye(len(columns)), (levels.count, 1, 1))
    squares: list[Floats] = []
    for j, column in enumerate(columns):
        size = np.sqrt(levels.means(column**2))
        # The second round restores the orthogonality that cancellation spoils.
        for k in [*range(j), *range(j)]:
            regression = levels.means(columns[k] * column) / np.where(squares[k] > 0, squares[k], np.inf)
            column -= regression[levels.of_record] * columns[k]
            mixing[:, :, j] -= regression[:, None] * mixing[:, :, k]
        is_dependent = np.sqrt(levels.means(column**2)) <= _DEPENDENT * size
        column[np.abs(column) <= np.where(is_dependent, np.inf, _ROUNDING * size)[levels.of_record]] = 0
        squares.append(levels.means(column**2))
    return mixing
