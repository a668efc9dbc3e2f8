"""Marker effects behind the breeding values, their variance by window, and weights from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcest.genomic.markers import Markers
from vcest.io.tables.writing import frame, repeated
from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.model.observations import Residuals
from vcest.relationships.additive import SingleStep
from vcest.relationships.apy import Apy
from vcest.relationships.blended import Blended
from vcest.relationships.genomic import Genomic
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

_BASE, _MOST_DEVIATIONS = 1.125, 7.0  # of VanRaden's nonlinear A


@dataclass(frozen=True)
class Effects:
    """A genotyped animal's value, less its polygenic part, is intercept + sum((copies - 2 p) * values)."""

    effect: Effect
    markers: Markers
    values: Array  # markers by components
    intercept: Array


def marker_groups(model: Model) -> list[int]:
    kinds = [model.parameters.random[effect.group].relationship.kind for effect in model.random]
    groups = [number for number, kind in enumerate(kinds) if kind in ("genomic", "single_step")]
    if not groups or not (model.parameters.genotypes and model.parameters.genotypes.file):
        raise InputError(
            f"{model.parameters.where('blup')}: marker effects need a genomic or single_step group, and genotypes.file."
        )
    return groups


def marker_effects(model: Model, roots: list[Array], solutions: list[Array]) -> list[Effects]:
    """Z' G^-1 u (Stranden and Garrick 2009), with G^-1 u read off the equations, so that any solver will do."""
    errors = model.observations.y[:, :, None].copy()
    for effect, values in zip(model.effects, solutions):
        effect.spread(-values[:, :, None], errors)
    projected = Residuals(model.observations, [root @ root.T for root in roots[len(model.random) :]]).weigh(errors)
    found = []
    for number in marker_groups(model):
        effect, u = model.random[number], solutions[len(model.fixed) + number]
        related, pull, slope = effect.related, effect.collect(projected)[:, :, 0] @ roots[number] @ roots[number].T, 1.0
        if isinstance(related, SingleStep):
            pull, u = related.genomic_pull(u, pull), u[related.genotyped]
        genomic = (
            related.blended if isinstance(related, SingleStep) else related.g if isinstance(related, Apy) else related
        )
        if isinstance(genomic, Blended):
            slope, genomic = genomic.slope, genomic.genomic
        assert isinstance(genomic, Genomic)
        scaled = slope * genomic.products.to_markers(pull)
        intercept = (u - genomic.products.to_animals(scaled)).mean(0) - (
            model.base_means(solutions) if effect is model.main else 0
        )
        found.append(Effects(effect, genomic.markers, scaled * genomic.markers.scale[:, None], intercept))
    return found


def nonlinear_weights(found: list[Effects]) -> Array:
    """VanRaden's (2008) nonlinear A. All components share one G, so a marker's size is their root mean square."""
    values = np.hstack([effects.values for effects in found])
    values = values[:, values.std(0) > 0]
    sizes = np.sqrt((values**2 / values.var(0)).mean(1)) if values.size else np.zeros(len(values))
    return _BASE ** (np.minimum(sizes, _MOST_DEVIATIONS) - 2)


def _names(effects: Effects, rows: int) -> dict[str, Array]:
    which, components = np.repeat(np.arange(effects.effect.width), rows), effects.effect.components
    names = {
        "group": [effects.effect.group] * len(components),
        "term": [c[0] for c in components],
        "trait": [c[1] for c in components],
    }
    return {name: repeated(values, which) for name, values in names.items()}


def marker_table(effects: Effects) -> pd.DataFrame:
    calls, used, width = effects.markers.calls, effects.markers.used, effects.effect.width
    rows = np.tile(used, width)
    columns = {
        "marker": calls.markers.take(rows),
        "allele": calls.counted.take(rows),
        "effect": effects.values.T.ravel(),
    }
    columns |= {"other_allele": calls.other.take(rows), "frequency": np.tile(effects.markers.frequency, width)}
    columns |= {"chromosome": calls.chromosomes.take(rows), "position": calls.positions.take(rows)}
    columns |= {"intercept": np.repeat(effects.intercept, len(used)), "panel": np.full(len(rows), len(calls.markers))}
    return frame(_names(effects, len(used)) | columns)


def window_table(effects: Effects, size: int) -> pd.DataFrame:
    """The variance among the genotyped animals of each window's part of their values, and its share of all windows'."""
    markers, width = effects.markers, effects.effect.width
    windows = markers.windows(size, size)
    scaled = np.divide(
        effects.values, markers.scale[:, None], out=np.zeros(effects.values.shape), where=markers.scale[:, None] > 0
    )
    variances = np.array([(markers.transposed(window).T @ scaled[window]).var(0) for window in windows])
    first, last = (np.tile(markers.used[[window[end] for window in windows]], width) for end in (0, -1))
    calls, total = markers.calls, variances.sum(0)
    columns = {
        "chromosome": calls.chromosomes.take(first),
        "first_marker": calls.markers.take(first),
        "last_marker": calls.markers.take(last),
    }
    columns |= {
        "start": calls.positions.take(first),
        "end": calls.positions.take(last),
        "variance": variances.T.ravel(),
    }
    return frame(
        _names(effects, len(windows)) | columns | {"share": (variances / np.where(total > 0, total, np.nan)).T.ravel()}
    )
