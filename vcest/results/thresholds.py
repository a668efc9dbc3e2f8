"""The results for traits that are not normal: their families' parameters, heritabilities, and probabilities."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy  # scipy.special loads when it is first used

from vcest.model.families.threshold import Threshold
from vcest.model.model import Model
from vcest.results.derived.rows import derived_rows
from vcest.results.tables import level_table
from vcest.runtime.arrays import Floats

_STEP = 0.002  # of the grid on the liability; interpolating on it changes no probability by more than 3e-7
_CERTAIN = 40.0  # a distance from a threshold beyond which nothing changes


def threshold_traits(model: Model) -> dict[int, Threshold]:
    """By their numbers."""
    return {trait: family for trait, family in enumerate(model.families) if isinstance(family, Threshold)}


def parameter_keys(model: Model) -> pd.DataFrame:
    """The columns term, trait and level, for each parameter of the families."""
    rows = [
        (family.parameter_term, model.traits[trait], name)
        for trait, family in model.non_normal.items()
        for name in family.parameter_names
    ]
    return pd.DataFrame(rows, columns=["term", "trait", "level"])


def family_tables(model: Model, **columns: Floats) -> dict[str, pd.DataFrame]:
    """A table for each kind of the families' parameters, such as thresholds, with these columns."""
    table = parameter_keys(model).assign(**columns)
    return {f"{term}s": rows.drop(columns="term") for term, rows in table.groupby("term")}


def mode_tables(model: Model, solutions: list[Floats], parameters: dict[int, Floats]) -> dict[str, pd.DataFrame]:
    """The families' parameters, heritabilities and, for a categorical trait's breeding values, probabilities."""
    tables = family_tables(model, estimate=np.concatenate(list(parameters.values())))
    return tables | {"heritabilities": _heritabilities(model)} | probability_table(model, solutions, parameters)


def _heritabilities(model: Model) -> pd.DataFrame:
    """Each random term's share of a categorical trait's variance, on the liability and on the scores."""
    matrices = [matrix.required() for matrix in model.matrices]
    rows = derived_rows(model, {})
    with np.errstate(all="ignore"):
        lines = [
            (*row.keys[:3], row.at, float(before.formula(matrices)), float(row.formula(matrices)))
            for before, row in pairwise(rows)
            if row.name == "observed_ratio"
        ]
    return pd.DataFrame(lines, columns=["group", "term", "trait", "at", "liability", "observed"])


def probability_table(model: Model, solutions: list[Floats], thresholds: dict[int, Floats]) -> dict[str, pd.DataFrame]:
    """probabilities, for the genetic effect or else for all the random ones; nothing if none has such a component."""
    parts = []
    for number in model.related_effects[:1] or range(len(model.random)):
        effect = model.random[number]
        for component, by_category in category_probabilities(model, solutions, thresholds, number).items():
            alone = replace(effect, components=[effect.components[component]])
            for category, values in by_category.items():
                part = level_table([alone], {"probability": [values[:, None]]})
                part.insert(len(part.columns) - 1, "category", category)
                parts.append(part)
    return {"probabilities": pd.concat(parts, ignore_index=True)} if parts else {}


def category_probabilities(
    model: Model, solutions: list[Floats], thresholds: dict[int, Floats], number: int
) -> dict[int, dict[str, Floats]]:
    """For each plain component of a random effect that acts on a categorical trait: by category, a value a level.

    It is the mean over the trait's records of the category's probability, if they all had this level's solution and
    otherwise their own fitted values. A record in an extreme fixed level is certain to keep its category.
    """
    effect = model.random[number]
    u = solutions[len(model.fixed) + number]
    fitted = model.fitted_values(solutions)
    probabilities = {}
    for trait, family in threshold_traits(model).items():
        for term in effect.terms:
            if term.values is not None or term.added or not term.applies[trait]:
                continue
            component = int(term.component[0, trait])
            own = np.append(u[:, component], 0)[term.level]
            rest = (fitted[:, trait] - own)[model.observations.observed[:, trait]]
            below = _mean_probability_below(thresholds[trait][:, None] - u[: effect.relationship.size, component], rest)
            shares = np.maximum(np.diff(below, axis=0, prepend=0, append=1), 0)
            certain = np.broadcast_to(family.certain, len(family.categories))
            shares = (len(rest) * shares + certain[:, None]) / (len(rest) + certain.sum())
            probabilities[component] = dict(zip(family.categories, shares))
    return probabilities


def _mean_probability_below(x: Floats, means: Floats) -> Floats:
    """The mean of Phi(x - m) over the means m, by a convolution on a grid."""
    low = x.min() - _CERTAIN
    points = int((x.max() + _CERTAIN - low) / _STEP) + 2
    lower, rest = np.divmod(np.clip((means - low) / _STEP, 0, points - 2), 1)
    masses = np.bincount(lower.astype(int), 1 - rest, points) + np.bincount(lower.astype(int) + 1, rest, points)
    length = 1 << (2 * points).bit_length()
    below = scipy.special.ndtr(_STEP * np.arange(1 - points, points))
    spectrum = np.fft.rfft(below, length) * np.fft.rfft(masses, length)
    on_grid = np.fft.irfft(spectrum)[points - 1 : 2 * points - 1] / len(means)
    return np.clip(np.interp(x, low + _STEP * np.arange(points), on_grid), 0, 1)
