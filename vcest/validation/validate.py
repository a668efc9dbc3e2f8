"""The validate command: the LR method of Legarra and Reverter (2018).

The model is solved with the whole data, and with the partial data, which lack the latest records. The focal animals'
breeding values from the two runs are then compared.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from vcest.blup.solving import solve_model
from vcest.inputs.evaluation import evaluation_model
from vcest.inputs.sources import Sources
from vcest.io.tables.writing import aligned, frame, repeated
from vcest.model.contrasts import weight_matrix
from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.params.schema.parameters import Parameters
from vcest.relationships.base import Relationship
from vcest.reliability.denominators import true_diagonal
from vcest.results.view import View
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, Mask, all_but
from vcest.runtime.errors import InputError, counted
from vcest.store.results import Result, job
from vcest.validation.cut import focal_animals, later_records
from vcest.validation.statistics import STATISTICS, lr_statistics, resampling_units

_DRAWS = 128  # for the diagonal of a large H, of which only a mean is needed


@dataclass(frozen=True)
class _Comparison:
    """The focal animals' values. EBV are animals by contrasts, and phenotypes are animals by traits."""

    focal: Indices
    partial: Floats
    whole: Floats
    deviations: tuple[Floats, Floats]  # both, less the share of any unknown-parent groups
    adjusted_phenotypes: Floats  # NaN for an animal without a later record
    predicted_phenotypes: Floats


@job
def run_validate(parameters: Parameters) -> Result:
    """Tables: validation, and validation_animals. The partial data lack the records from ``validate.cut`` on.

    >>> parameters = vcest.load_parameters("params_examples/routine.yaml")
    >>> vcest.run_validate(parameters).tables["validation_animals"].level.nunique()
    244
    """
    _check_keys(parameters)
    sources = Sources(parameters)
    whole = evaluation_model(sources)
    view = View.of(whole, sources)
    effect = whole.genetic
    assert effect
    is_later = later_records(sources, whole.observations.observed)
    focal = focal_animals(effect, sources, is_later)
    # Outside information on a focal animal would tell of what is cut.
    is_of_focal = np.any([np.isin(term.level[len(is_later) :], focal) for term in effect.terms], axis=0)
    is_later = np.append(is_later, is_of_focal)
    partial = whole.with_observed(whole.observations.observed & ~is_later[:, None])
    partial_run = solve_model(partial, view, sources).solved
    whole_run = solve_model(whole, view, sources).solved
    comparison = _compare(whole, view, partial_run.solutions, whole_run.solutions, is_later, focal)
    units = resampling_units(effect, focal)
    is_cut = np.count_nonzero(whole.observations.observed[is_later], axis=0) > 0
    table = _statistics_table(whole, view, comparison, units, is_cut)
    summary = {
        "status": "ok" if partial_run.converged and whole_run.converged else "not_converged",
        "method": "LR",
        "seed": parameters.validation.seed,
        "focal": len(focal),
        "observations": whole.observations.count,
        "partial_observations": partial.observations.count,
    }
    heading = f"{counted(len(focal), 'focal animal')}; 95% intervals from resampling {len(np.unique(units)):,} units"
    tables = {"validation": table, "validation_animals": _animal_table(whole, view, comparison)}
    return Result("validate", tables, summary, [heading, *aligned(table)])


def _check_keys(parameters: Parameters) -> None:
    if not any(spec.relationship.has_own_levels for spec in parameters.random.values()):
        raise InputError(
            f"{parameters.where('random')}: no group has a relationship, so there are no breeding values to "
            "judge. Add one."
        )
    if not parameters.validation.column or parameters.validation.cut is None:
        raise InputError(
            f"{parameters.where('validate')}: say where to cut the data, as in 'validate: {{column: year, cut: 2024}}'."
        )


def _compare(
    model: Model, view: View, partial: list[Floats], whole: list[Floats], is_later: Mask, focal: Indices
) -> _Comparison:
    """From the solutions of the two runs."""
    effect = model.genetic
    assert effect
    if not len(view.base):
        # Each run has an origin of its own, so both are put on the animals that are not focal.
        view = replace(view, base=all_but(focal, effect.relationship.size))
    partial_ebv = partial[model.genetic_index] - view.base_means(model, partial)
    whole_ebv = whole[model.genetic_index] - view.base_means(model, whole)
    direct = replace(effect, terms=[term for term in effect.terms if term.classes == effect.direct_term.classes])
    predicted = direct.z_times(partial_ebv[:, :, None], np.zeros((*model.observations.y.shape, 1)))[:, :, 0]
    adjusted = _adjusted_records(model, direct, whole)
    means = (_later_means(model, view, direct, values, is_later)[focal] for values in (adjusted, predicted))
    weights = weight_matrix(view.published_contrasts(model))
    partial_deviations, whole_deviations = (
        _without_groups(effect, solutions[model.genetic_index])[focal] @ weights for solutions in (partial, whole)
    )
    deviations = (partial_deviations, whole_deviations)
    return _Comparison(focal, partial_ebv[focal] @ weights, whole_ebv[focal] @ weights, deviations, *means)


def _without_groups(effect: RandomEffect, u: Floats) -> Floats:
    """The part of u that K describes."""
    parts = effect.animals
    return u - parts.q_times(u[parts.k.size :]) if parts.k.extra_levels else u


def _spread(relationship: Relationship, focal: Indices, seed: int) -> float:
    """The expected variance of the focal animals' true values over the genetic variance: mean K_ii - mean K_ij."""
    weights = np.zeros((relationship.size, 1))
    weights[focal] = 1 / len(focal)
    diagonal = true_diagonal(relationship, _DRAWS, seed)
    return float(diagonal[focal].mean() - np.vdot(weights, relationship.multiply(weights)))


def _adjusted_records(model: Model, direct: RandomEffect, solutions: list[Floats]) -> Floats:
    """The records less all effects but the animal's own: its direct genetic one, and such as its permanent one."""
    adjusted = (model.observations.y - model.fitted_values(solutions))[:, :, None]
    direct.z_times(solutions[model.genetic_index][:, :, None], adjusted)
    for effect, values in zip(model.random, solutions[len(model.fixed) :]):
        if effect is not model.genetic and effect.terms[0].classes == direct.terms[0].classes:
            effect.z_times(values[:, :, None], adjusted)
    return adjusted[:, :, 0]


def _later_means(model: Model, view: View, direct: RandomEffect, values: Floats, is_later: Mask) -> Floats:
    """For each animal and trait, the weighted mean of these values over its later records; NaN if it has none."""
    slot = direct.terms[0].level + 1
    means = np.empty((len(direct.levels), len(model.traits)))
    for trait in range(len(model.traits)):
        weights = model.residual.weights(trait) * is_later
        weights[len(view.lines) :] = 0
        sums = np.bincount(slot, weights * values[:, trait], len(means) + 1)[1:]
        totals = np.bincount(slot, weights, len(means) + 1)[1:]
        means[:, trait] = sums / np.where(totals > 0, totals, np.nan)
    return means


def _statistics_table(model: Model, view: View, comparison: _Comparison, units: Indices, is_cut: Mask) -> pd.DataFrame:
    """validation.txt. Only a direct effect on a linear trait is judged by how it predicts the animal's own records.

    ``is_cut`` says which traits have later records. Nothing tests the values of the others, so they get NA.
    """
    effect = model.genetic
    assert effect
    g0 = model.matrices[model.related_effects[0]].required()
    spread = _spread(effect.relationship, comparison.focal, view.parameters.validation.seed)
    is_tested = np.array([is_cut[model.traits.index(component.trait)] for component in effect.components])
    for trait in compress(model.traits, ~is_cut):
        journal.warn(f"No record of {trait} lies at or past the cut, so its statistics are NA.")
    rng = np.random.default_rng(view.parameters.validation.seed)
    rows = []
    for number, contrast in enumerate(view.published_contrasts(model)):
        term, trait = contrast.name
        phenotypes = (np.full(len(units), np.nan),) * 2
        if number in effect.direct_term.component[0] and trait not in view.parameters.non_normal:
            column = model.traits.index(trait)
            phenotypes = (comparison.predicted_phenotypes[:, column], comparison.adjusted_phenotypes[:, column])
        ebv = (comparison.partial[:, number], comparison.whole[:, number])
        deviations = (comparison.deviations[0][:, number], comparison.deviations[1][:, number])
        genetic_sd = float(np.sqrt(contrast.weights @ g0 @ contrast.weights))
        estimates = lr_statistics(ebv, phenotypes, deviations, genetic_sd, spread, units, rng)
        if not contrast.weights[is_tested].any():
            estimates[:] = np.nan
        rows += [(effect.name, term, trait, name, *row, len(units)) for name, row in zip(STATISTICS, estimates)]
    return pd.DataFrame(rows, columns=["group", "term", "trait", "statistic", "estimate", "lower", "upper", "animals"])


def _animal_table(model: Model, view: View, comparison: _Comparison) -> pd.DataFrame:
    assert model.genetic
    names = [contrast.name for contrast in view.published_contrasts(model)]
    contrast = np.repeat(np.arange(len(names)), len(comparison.focal))
    return frame(
        {
            "term": repeated((name.term for name in names), contrast),
            "trait": repeated((name.trait for name in names), contrast),
            "level": model.genetic.levels.take(np.tile(comparison.focal, len(names))),
            "partial": comparison.partial.T.ravel(),
            "whole": comparison.whole.T.ravel(),
        }
    )
