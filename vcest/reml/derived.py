"""Shares of the phenotypic variance, correlations and the user's formulas, with their standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcest.model.model import Model
from vcest.reml.estimates import Estimates
from vcest.reml.formulas import Formula
from vcest.reml.record_variance import CovariateValues, EffectVariance, Source, covariate_steps
from vcest.runtime import journal
from vcest.runtime.arrays import Floats

KEYS = ["group", "term1", "trait1", "term2", "trait2"]
"""The columns that name an entry of a covariance matrix."""


@dataclass(frozen=True)
class _Row:
    """A line of derived.txt, with the formula for its estimate."""

    name: str
    keys: tuple[str, ...]
    formula: Formula
    at: str = "-"


def derived_table(model: Model, estimates: Estimates, formulas: dict[str, Formula]) -> pd.DataFrame:
    """The table derived.txt: ratios, then correlations, then the user's formulas."""
    built_in = [*_all_ratios(model), *_correlations(model)]
    rows = built_in + [_Row(name, ("-",) * len(KEYS), formula) for name, formula in formulas.items()]
    columns = estimates.columns(lambda matrices: np.array([row.formula(matrices) for row in rows], complex))
    for name, value in zip(formulas, columns["estimate"][len(built_in) :]):
        if not np.isfinite(value):
            journal.warn(f"The formula {name} has no value at the estimates, as from a division by zero. It is NA.")
    table = pd.DataFrame([(row.name, *row.keys) for row in rows], columns=["name", *KEYS])
    return table.assign(**columns, at=[row.at for row in rows])


def _correlations(model: Model) -> Iterator[_Row]:
    """One for each covariance that is estimated, or that belongs to a matrix which is held whole."""
    for number, matrix in enumerate(model.matrices):
        is_reported = matrix.free | (not matrix.settings.estimate)
        for i, j in np.argwhere(np.tril(is_reported, -1)):
            keys = (matrix.effect, *matrix.components[i], *matrix.components[j])
            yield _Row("correlation", keys, _correlation(number, i, j))


def _all_ratios(model: Model) -> Iterator[_Row]:
    """For each trait, each residual class that has it, and each step along the random regressions."""
    effects = [EffectVariance(effect) for effect in model.random]
    for trait in range(len(model.traits)):
        for residual_class in range(len(model.residual.classes)):
            if model.residual.observed_together(residual_class)[trait, trait]:
                for at in covariate_steps(model, trait):
                    yield from _ratios(model, effects, trait, residual_class, at)


def _ratios(
    model: Model, effects: list[EffectVariance], trait: int, residual_class: int, at: CovariateValues
) -> Iterator[_Row]:
    """Each source's share of the variance of one kind of record; along a covariate, its variance too."""
    class_name = model.residual.classes[residual_class]
    residual_number = len(effects) + residual_class
    residual = Source(class_name, np.diag(np.eye(len(model.traits))[trait]))

    sources = [(number, source) for number, effect in enumerate(effects) for source in effect.sources(trait, at)]
    sources.append((residual_number, residual))
    totals = {number: effect.total(trait, at) for number, effect in enumerate(effects)}
    phenotypic = _weighted_sum({residual_number: residual.multipliers} | totals)

    conditions = [f"{covariate}={value:g}" for covariate, value in at.items()]
    if class_name != "-":
        conditions.insert(0, f"{model.parameters.residual.by}={class_name}")
    where = ", ".join(conditions) or "-"

    for number, source in sources:
        component = (source.name, model.traits[trait])
        keys = (model.matrices[number].effect, *component, *component)
        variance = _weighted_sum({number: source.multipliers})
        if at:
            yield _Row("variance", keys, variance, where)
        yield _Row("ratio", keys, _quotient(variance, phenotypic), where)


def _correlation(number: int, i: int, j: int) -> Formula:
    return lambda matrices: matrices[number][i, j] / np.sqrt(matrices[number][i, i] * matrices[number][j, j])


def _weighted_sum(multipliers: dict[int, Floats]) -> Formula:
    """The sum of the entries of some matrices, given by their numbers, each entry times its multiplier."""
    return lambda matrices: sum((matrices[number] * factors).sum() for number, factors in multipliers.items())


def _quotient(numerator: Formula, denominator: Formula) -> Formula:
    return lambda matrices: numerator(matrices) / denominator(matrices)
