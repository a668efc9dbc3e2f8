"""The validate command: the LR method of Legarra and Reverter (2018)."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from vcest.blup.job import solve_model
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.run.results import Result, job
from vcest.io.tables.grid import Grid
from vcest.io.tables.text import is_number, lookup
from vcest.io.tables.writing import aligned, frame, repeated
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.relationships.additive import Additive
from vcest.reliability.job import require_related
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted

STATISTICS = ("bias", "bias_in_sd", "dispersion", "accuracy_ratio", "predictive_ability")
_DATE = r"^\d{4}-\d\d-\d\d"
_FEWEST, _FEWEST_FAMILIES, _RESAMPLES = 5, 10, 1000


@job
def run_validate(parameters: Parameters) -> Result:
    """Tables: validation, and validation_animals. The partial data lack the records from ``validate.cut`` on."""
    require_related(parameters)
    settings, where = parameters.validation, parameters.where("validate")
    if not settings.column or settings.cut is None:
        raise InputError(f"{where}: say where to cut the data, as in 'validate: {{column: year, cut: 2024}}'.")
    whole = build_model(sources := Sources(parameters))
    later, effect = _later(sources), whole.main
    assert effect
    seen = whole.observations.observed & ~later[:, None]
    if not later.any() or not seen.any(0).all():
        raise InputError(
            f"{where}: each trait needs records with {settings.column} below {settings.cut}, and some must lie from "
            "there on. Move the cut."
        )
    focal = _focal(whole, sources, later)
    partial = replace(whole, observations=replace(whole.observations, y=whole.observations.y * seen, observed=seen))
    solved = [solve_model(model)[1] for model in (partial, whole)]
    if effect.related.groups and not len(whole.base):
        # Groups leave the origin arbitrary, so both runs are put on the animals that are not focal.
        whole = replace(whole, base=np.setdiff1d(np.arange(effect.related.size), focal))
    before, after = (own.solutions[whole.main_place] - whole.base_means(own.solutions) for own in solved)
    adjusted, predicted = _phenotypes(whole, solved[1].solutions, before, later, focal)
    families, rng, rows = _families(whole, focal), np.random.default_rng(settings.seed), []
    for column, (term, trait) in enumerate(effect.components):
        own = [values[:, whole.traits.index(trait)] for values in (adjusted, predicted)]
        direct = column in effect.own_term.component[0]
        deviation = np.sqrt(whole.matrices[whole.main_place - len(whole.fixed)].required()[column, column])
        found = _statistics(
            before[focal, column],
            after[focal, column],
            own[0] if direct else np.nan * own[0],
            own[1],
            deviation,
            families,
            rng,
        )
        rows += [(effect.group, term, trait, name, *values, len(focal)) for name, values in zip(STATISTICS, found)]
    table = pd.DataFrame(rows, columns=["group", "term", "trait", "statistic", "estimate", "lower", "upper", "animals"])
    which = np.repeat(np.arange(effect.width), len(focal))
    animals = {name: repeated(names, which) for name, names in zip(("term", "trait"), zip(*effect.components))}
    animals |= {
        "level": effect.levels.take(np.tile(focal, effect.width)),
        "partial": before[focal].T.ravel(),
        "whole": after[focal].T.ravel(),
    }
    converged = all(own.iterated is None or own.iterated.converged for own in solved)
    summary = {
        "status": "ok" if converged else "not_converged",
        "method": "LR",
        "seed": settings.seed,
        "focal": len(focal),
    }
    summary |= {"observations": whole.observations.count, "partial_observations": int(seen.sum())}
    report = [
        f"{counted(len(focal), 'focal animal')}; 95% intervals from resampling {len(np.unique(families)):,} units",
        *aligned(table),
    ]
    return Result("validate", {"validation": table, "validation_animals": frame(animals)}, summary, report)


def _later(sources: Sources) -> Array:
    """Whether each record lies at or past the cut, which is a number or an ISO date."""
    records, settings = sources.records, sources.parameters.validation
    column, cut, rows = str(settings.column), str(settings.cut), sources.records.used()
    cells = records.labels(column).take(rows).fill_null("")
    dated = np.array(pc.match_substring_regex(cells, _DATE))
    if dated.any() if is_number(cut) else not re.match(_DATE, cut):
        raise InputError(
            f"{sources.parameters.where('validate.cut')}: '{cut}' does not suit column {column}, which begins with "
            f"'{cells[0]}'. Give a number for numbers, and a date like 2024-03-31 for dates."
        )
    if is_number(cut):
        values = records.numbers(column)[rows]
        bad, later = np.isnan(values), values >= float(cut.replace(",", "."))
    else:
        bad, later = ~dated, np.array(pc.greater_equal(cells, cut))
    if bad.any():
        raise InputError(
            f"{records.table.where(rows[bad.argmax()])}: {column} is '{cells[int(bad.argmax())]}', so the record "
            f"cannot be placed. Write {'a number' if is_number(cut) else 'a date like 2024-03-31'}."
        )
    return later


def _focal(model: Model, sources: Sources, later: Array) -> Array:
    """By default, the animals all of whose records the partial data lack."""
    effect, settings = model.main, model.parameters.validation
    assert effect
    level = effect.own_term.level
    focal = (
        lookup(Grid(settings.focal).cells(slice(None), 0), effect.levels)
        if settings.focal
        else np.setdiff1d(level[later], level[~later])
    )
    if settings.genotyped:
        focal = np.intersect1d(focal, lookup(sources.genomic.ids, effect.levels))
    focal = np.unique(focal[(focal >= 0) & (focal < effect.related.size)])
    if len(focal) < _FEWEST:
        raise InputError(
            f"{model.parameters.where('validate')}: only {counted(len(focal), 'focal animal')}. "
            "Move the cut, or list them with validate.focal."
        )
    return focal


def _phenotypes(
    model: Model, solutions: list[Array], partial: Array, later: Array, focal: Array
) -> tuple[Array, Array]:
    """For each focal animal and trait, the mean of its later records less the whole run's other effects, and its
    prediction.
    """
    effect, observations = model.main, model.observations
    assert effect
    own = replace(effect, terms=[term for term in effect.terms if term.classes == effect.own_term.classes])
    adjusted = own.spread(solutions[model.main_place][:, :, None], observations.y[:, :, None].copy())
    for other, values in zip(model.effects, solutions):
        if other.relationship is None or other is effect or other.terms[0].classes != own.terms[0].classes:
            other.spread(-values[:, :, None], adjusted)
    predicted, weights = (
        own.spread(partial[:, :, None], np.zeros(adjusted.shape)),
        observations.observed * (later * observations.weight)[:, None],
    )

    def summed(values: Array) -> Array:
        return np.column_stack(
            [np.bincount(own.terms[0].level + 1, column, len(effect.levels) + 1)[focal + 1] for column in values.T]
        )

    totals = np.where(summed(weights) > 0, summed(weights), np.nan)
    return summed(adjusted[:, :, 0] * weights) / totals, summed(predicted[:, :, 0] * weights) / totals


def _families(model: Model, focal: Array) -> Array:
    """Half-sibs share their sire's error, so they are resampled together if there are sires enough."""
    related = model.main and model.main.related
    sire = related.a.known[focal, 0] if isinstance(related, Additive) else np.full(len(focal), -1)
    families = np.unique(np.where(sire >= 0, sire, -1 - np.arange(len(focal))), return_inverse=True)[1]
    return families if families.max() + 1 >= _FEWEST_FAMILIES else np.arange(len(focal))


def _statistics(
    partial: Array,
    whole: Array,
    adjusted: Array,
    predicted: Array,
    deviation: float,
    families: Array,
    rng: np.random.Generator,
) -> Array:
    """For each of STATISTICS, the estimate and its interval."""

    def moments(x: Array, y: Array) -> Array:
        known = ~np.isnan(x + y)
        x, y = (np.where(known, values - (values[known].mean() if known.any() else 0), 0) for values in (x, y))
        return np.column_stack([np.bincount(families, term) for term in (known, x, y, x * x, y * y, x * y)])

    sums, count = np.hstack([moments(partial, whole), moments(predicted, adjusted)]), families.max() + 1
    totals = np.array(
        [
            sums.sum(0),
            *(np.bincount(rng.integers(count, size=count), minlength=count) @ sums for _ in range(_RESAMPLES)),
        ]
    )
    with np.errstate(all="ignore"):
        (_, p, w, pp, ww, pw), (_, x, y, xx, yy, xy) = (part / part[0] for part in np.split(totals.T, 2))
        bias = p - w + partial.mean() - whole.mean()
        found = [
            bias,
            bias / deviation,
            (pw - p * w) / (pp - p * p),
            (pw - p * w) / np.sqrt((pp - p * p) * (ww - w * w)),
        ]
        found.append((xy - x * y) / np.sqrt((xx - x * x) * (yy - y * y)))
    return np.array(
        [
            [row[0], *np.quantile(row[np.isfinite(row)], [0.025, 0.975])] if np.isfinite(row[0]) else [np.nan] * 3
            for row in found
        ]
    )
