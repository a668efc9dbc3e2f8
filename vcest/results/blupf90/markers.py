"""The files of postGSf90: snp_sol and chrsnp_pval. Each has a line for every marker of the SNP file, and no header."""

import numpy as np
import pandas as pd

from vcest.genomic.markers import Markers
from vcest.io.tables.text import Text
from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.params.schema.methods import Blupf90
from vcest.results.blupf90.numbering import effect_lines
from vcest.results.blupf90.text import as_lines
from vcest.runtime.arrays import Array, Floats


def _traits_and_effects(model: Model, settings: Blupf90, effect: RandomEffect) -> dict[int, tuple[int, int]]:
    """By component, the numbers of its trait and of its effect."""
    number = [other.name for other in model.effects].index(effect.name)
    return {
        part.component: (trait + 1, line.number)
        for line in effect_lines(model, settings)
        for trait, part in line.by_trait.items()
        if part.effect == number
    }


def _place_columns(markers: Markers) -> list[Array | Text]:
    """The marker's number, its chromosome and its position; 0 without a map."""
    calls = markers.calls
    return [np.arange(1, len(calls.markers) + 1), calls.chromosomes.fill_null("0"), calls.positions.fill_null("0")]


def snp_sol(
    model: Model,
    settings: Blupf90,
    effect: RandomEffect,
    markers: Markers,
    effects: Floats,
    explained: Floats,
    z: pd.DataFrame | None,
) -> bytes:
    """Trait, effect, marker, chromosome, position, solution, weight, percent of the genetic variance, and variance.

    ``effects`` and their windows' variances, ``explained``, are used markers by components. The weight is 2p(1 - p) a^2
    over its mean. The variance of the solution, (a / z)^2, needs the table of associations ``z``, and is 0 without it.
    """
    count = len(markers.calls.markers)
    variances = model.matrices[[other.name for other in model.random].index(effect.name)].required().diagonal()
    text = b""
    for component, numbers in _traits_and_effects(model, settings, effect).items():
        a = effects[:, component]
        weights = 2 * markers.frequency * (1 - markers.frequency) * a**2
        values = np.zeros((4, count))
        values[0, markers.used] = a
        values[1, markers.used] = weights / (weights.mean() or 1)
        values[2, markers.used] = 100 * explained[:, component] / (variances[component] or 1)
        if z is not None and component in effect.direct_term.component[0]:
            chi2 = z.loc[z["trait"] == effect.components[component].trait, "chi2"].to_numpy()
            np.divide(values[0] ** 2, chi2, out=values[3], where=chi2 > 0)
        text += as_lines([*(np.full(count, number) for number in numbers), *_place_columns(markers), *values])
    return text


def chrsnp_pval(
    model: Model, settings: Blupf90, effect: RandomEffect, markers: Markers, associations: pd.DataFrame
) -> bytes:
    """Trait, effect, -log10 p, marker, chromosome and position. A marker without a test has 0."""
    text = b""
    for component, numbers in _traits_and_effects(model, settings, effect).items():
        p = associations.loc[associations["trait"] == effect.components[component].trait, "p_value"].to_numpy()
        if component in effect.direct_term.component[0] and len(p):
            heights = np.nan_to_num(-np.log10(np.maximum(p, 1e-300))) + 0.0
            text += as_lines([*(np.full(len(p), number) for number in numbers), heights, *_place_columns(markers)])
    return text
