"""Centring and orthogonalising the covariates of fixed terms, and undoing that in the solutions.

A cubic in the calendar year is all but dependent on the mean, and normal equations square the harm.
The change of basis is unit triangular, so it alters neither the fit nor the likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from vcest.model.design import Effect, Term
from vcest.runtime.arrays import Array


@dataclass(frozen=True)
class Centring:
    """Within a level, the covariates in use are ``(values - means[level]) @ mixing``."""

    effect: int
    means: Array
    mixing: Array
    anchors: dict[int, tuple[int, Array]]  # by trait: the class that took up the means, and its levels' level here


def anchor(fixed: list[Effect], trait: int) -> int | None:
    """The plain class with the most levels among a trait's terms. None of its levels is ever set to zero."""
    plain = [
        n
        for n, effect in enumerate(fixed)
        if len(effect.terms) == 1 and effect.terms[0].values is None and effect.terms[0].applies[trait]
    ]
    return max(plain, key=lambda n: len(fixed[n].levels), default=None)


def centre(fixed: list[Effect], observed: Array) -> tuple[list[Effect], list[Centring]]:
    centred, centrings = list(fixed), []
    for number, effect in enumerate(fixed):
        term = effect.terms[0]
        anchors = None if term.values is None or len(effect.terms) > 1 else _anchors(fixed, term, observed)
        if term.values is None or anchors is None:
            continue
        rows = np.flatnonzero(observed[:, term.applies].any(1))
        level, x = term.level[rows], term.values[rows]
        counts = np.bincount(level, minlength=len(effect.levels))
        means = np.column_stack([np.bincount(level, column, len(counts)) / np.maximum(counts, 1) for column in x.T])
        columns, mixing = _orthogonalise(x - means[level], np.linalg.norm(x, axis=0))
        values = np.zeros(term.values.shape)
        values[rows] = columns
        centred[number] = replace(effect, terms=[replace(term, values=values)])
        centrings.append(Centring(number, means, mixing, anchors))
    return centred, centrings


def _anchors(fixed: list[Effect], term: Term, observed: Array) -> dict[int, tuple[int, Array]] | None:
    """For each of the term's traits, a class that spans a constant in each of the term's levels, or else None."""
    anchors = {}
    for trait in np.flatnonzero(term.applies).tolist():
        number = anchor(fixed, trait)
        if number is None or not set(term.classes) <= set(fixed[number].terms[0].classes):
            return None
        level, within = fixed[number].terms[0].level, np.full(len(fixed[number].levels), -1)
        both = (level >= 0) & (term.level >= 0)
        if not both[observed[:, trait]].all():
            return None
        within[level[both]] = term.level[both]
        anchors[trait] = number, within
    return anchors


def _orthogonalise(x: Array, norms: Array) -> tuple[Array, Array]:
    """Gram-Schmidt without scaling. What is left of a column only by rounding becomes zero."""
    mixing = np.eye(x.shape[1])
    for j in range(x.shape[1]):
        for k in [*range(j), *range(j)]:
            if size := x[:, k] @ x[:, k]:
                share = x[:, k] @ x[:, j] / size
                x[:, j] -= share * x[:, k]
                mixing[:, j] -= share * mixing[:, k]
        x[np.abs(x[:, j]) <= 1e-13 * norms[j] / np.sqrt(len(x)), j] = 0
        if np.linalg.norm(x[:, j]) <= 1e-12 * norms[j]:
            x[:, j] = 0
    return x, mixing


def restore(fixed: list[Effect], centrings: list[Centring], solutions: list[Array], observed: Array) -> list[Array]:
    """Solutions (levels by components) for the user's own covariates."""
    solutions = [solution.copy() for solution in solutions]
    for centring in centrings:
        component = fixed[centring.effect].terms[0].component
        for trait, (number, within) in centring.anchors.items():
            slopes = solutions[centring.effect][:, component[:, trait]] @ centring.mixing.T
            solutions[centring.effect][:, component[:, trait]] = slopes
            holder = fixed[number].terms[0]
            seen = np.bincount(holder.level[observed[:, trait]], minlength=len(within)) > 0
            solutions[number][seen, holder.component[0, trait]] -= (slopes * centring.means).sum(1)[within[seen]]
    return solutions
