"""Shares of the phenotypic variance and correlations, with their standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from vcest.model.design import RandomEffect, Term, basis_values
from vcest.model.model import Model
from vcest.reml.estimates import Estimates
from vcest.reml.formulas import Formula
from vcest.runtime import journal
from vcest.runtime.arrays import Array

KEYS = ["group", "term1", "trait1", "term2", "trait2"]
_POINTS = 11  # along a covariate


@dataclass(frozen=True)
class Derived:
    name: str
    keys: tuple[str, ...]
    formula: Formula
    at: str = "-"


def derived_table(model: Model, estimates: Estimates, formulas: dict[str, Formula]) -> pd.DataFrame:
    rows = [*(row for trait in range(len(model.traits)) for row in _shares(model, trait)), *_correlations(model)]
    rows += [Derived(name, ("-",) * len(KEYS), formula) for name, formula in formulas.items()]
    columns = estimates.columns(lambda matrices: np.array([row.formula(matrices) for row in rows], complex))
    for name, value in zip(formulas, columns["estimate"][len(rows) - len(formulas) :]):
        if not np.isfinite(value):
            journal.warn(f"The formula {name} has no value at the estimates, as from a division by zero. It is NA.")
    table = pd.DataFrame([(row.name, *row.keys) for row in rows], columns=["name", *KEYS])
    return table.assign(**columns, at=[row.at for row in rows])


def _correlations(model: Model) -> Iterator[Derived]:
    def correlation(number: int, i: int, j: int) -> Formula:
        return lambda ms: ms[number][i, j] / np.sqrt(ms[number][i, i] * ms[number][j, j])

    for number, matrix in enumerate(model.matrices):
        for i, j in np.argwhere(np.tril(matrix.free | (not matrix.settings.estimate), -1)):
            keys = (matrix.group, *matrix.components[i], *matrix.components[j])
            yield Derived("correlation", keys, correlation(number, i, j))


def _shares(model: Model, trait: int) -> Iterator[Derived]:
    """Each source's share of a record's variance: for each residual class, and along each random regression."""
    name, classes = model.traits[trait], model.residual.classes
    for residual, level in enumerate(classes):
        if not model.residual.observed_together(residual)[trait, trait]:
            continue
        for point in _points(model, trait):
            at = [f"{model.parameters.residual.by}={level}"] * (level != "-") + [
                f"{key}={x:g}" for key, x in point.items()
            ]
            last = len(model.random) + residual
            sources = [(last, "residual", level, np.eye(len(model.traits))[trait])]
            weights = {last: np.diag(sources[0][3])}
            for number, effect in enumerate(model.random):
                parts = _parts(effect, trait, point)
                sources[-1:-1] = [(number, effect.name, label, load) for label, load in parts]
                loads = np.array([load for _, load in parts]).reshape(-1, effect.width)
                # A record's animal and dam are related by a half (Willham 1972); other classes are taken as unrelated.
                kinship = 0.5 * model.parameters.random[effect.name].relationship.of_animals
                weights[number] = loads.T @ (kinship + (1 - kinship) * np.eye(len(loads))) @ loads
            for number, group, label, load in sources:
                keys, own = (group, label, name, label, name), {number: np.outer(load, load)}
                if point:
                    yield Derived("variance", keys, _weighted(own), ", ".join(at))
                yield Derived("ratio", keys, _ratio(own, weights), ", ".join(at) or "-")


def _weighted(weights: dict[int, Array]) -> Formula:
    return lambda matrices: sum((matrices[number] * weight).sum() for number, weight in weights.items())


def _ratio(part: dict[int, Array], whole: dict[int, Array]) -> Formula:
    return lambda matrices: _weighted(part)(matrices) / _weighted(whole)(matrices)


def _points(model: Model, trait: int) -> list[dict[str, float]]:
    """Even steps along each covariate of the random terms, with any others at their means."""
    terms = [term for effect in model.random for term in effect.terms if term.applies[trait] and term.extent]
    extents = {term.spec.covariate: term.extent for term in terms if term.spec and term.spec.covariate and term.extent}
    means = {name: extent[1] for name, extent in extents.items()}
    steps = [
        means | {name: float(x)} for name, (low, _, high) in extents.items() for x in np.linspace(low, high, _POINTS)
    ]
    return steps or [{}]


def _parts(effect: RandomEffect, trait: int, point: dict[str, float]) -> list[tuple[str, Array]]:
    """For each class of the group that acts on the trait: its name, and its components' loadings at the point."""
    parts = []
    terms = sorted(
        (term for term in effect.terms if term.applies[trait] and not term.added), key=lambda term: _first(effect, term)
    )
    for classes, found in groupby(terms, lambda term: term.classes):
        load, alike = np.zeros(effect.width), list(found)
        for term in alike:
            assert term.spec
            covariate = term.spec.covariate
            load[term.component[:, trait]] = (
                basis_values(term.spec, np.array([point[covariate]]))[0] if covariate else 1
            )
        single = len(alike) == 1 and len(alike[0].component) == 1
        parts.append((effect.components[alike[0].component[0, trait]][0] if single else ":".join(classes) or "-", load))
    return parts


def _first(effect: RandomEffect, term: Term) -> int:
    return [other.classes for other in effect.terms].index(term.classes)
