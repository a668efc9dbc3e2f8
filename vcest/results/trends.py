"""Genetic trends by year of birth or generation: trends.txt, and the summary's entry for the report."""

from typing import Any

import numpy as np
import pandas as pd

from vcest.model.contrasts import Contrast, weight_matrix
from vcest.model.curves import curves_of
from vcest.model.model import Model
from vcest.pedigree.order import generations
from vcest.pedigree.pedigree import Pedigree
from vcest.results.view import View
from vcest.runtime.arrays import Floats, Mask

_CURVE_POINTS = 31


class _Cohorts:
    """Years of birth if most animals have one, and otherwise generations. Metafounders are in none."""

    def __init__(self, pedigree: Pedigree) -> None:
        values = pedigree.noted("birth", np.full(pedigree.size, np.nan))
        self.by = "year of birth"
        if np.isnan(values).mean() >= 0.5:
            self.by = "generation"
            values = generations(pedigree.known).astype(float)
        values[: len(pedigree.gamma)] = np.nan
        self._counted = ~np.isnan(values)
        first = int(np.nanmin(values))
        self._cohort = values[self._counted].astype(np.int64) - first
        self._occurs = np.bincount(self._cohort) > 0
        self.names = first + np.flatnonzero(self._occurs)

    def sums(self, values: Floats | Mask) -> Floats:
        return np.bincount(self._cohort, values[self._counted])[self._occurs].astype(float)


def trends(model: Model, view: View, solutions: list[Floats]) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The table trends and the summary's entry ``trend``, if the genetic effect has a pedigree.

    The Mendelian deviations are those of the animals with both parents known. Their mean should stay near zero.
    """
    effect = model.genetic
    pedigree = view.pedigree
    if effect is None or effect.animals.pedigree is None or pedigree is None:
        return {}, {}
    cohorts = _Cohorts(pedigree)
    contrasts = view.published_contrasts(model)
    ebv = (solutions[model.genetic_index] - view.base_means(model, solutions))[: pedigree.size] @ weight_matrix(
        contrasts
    )
    sire, dam = pedigree.known.T
    has_parents = np.minimum(sire, dam) >= len(pedigree.gamma)
    sizes = cohorts.sums(np.ones(pedigree.size))
    with_parents = cohorts.sums(has_parents)
    divisors = np.where(with_parents > 0, with_parents, np.nan)
    parts = []
    for contrast, values in zip(contrasts, ebv.T):
        mendelian = (values - (values[sire] + values[dam]) / 2) * has_parents
        mendelian_mean = cohorts.sums(mendelian) / divisors
        columns = {
            "term": contrast.name.term,
            "trait": contrast.name.trait,
            "cohort": cohorts.names,
            "animals": sizes.astype(int),
            "mean": cohorts.sums(values) / sizes,
            "with_parents": with_parents.astype(int),
            "mendelian_mean": mendelian_mean,
            "mendelian_sd": np.sqrt(np.maximum(cohorts.sums(mendelian**2) / divisors - mendelian_mean**2, 0)),
        }
        parts.append(pd.DataFrame(columns))

    trend = {
        "by": cohorts.by,
        "cohort": cohorts.names.tolist(),
        "values": {_label(contrast): _rounded(part["mean"].to_numpy()) for contrast, part in zip(contrasts, parts)},
    }
    if view.parameters.pedigree and view.parameters.pedigree.inbreeding:
        trend["inbreeding"] = _rounded(cohorts.sums(effect.animals.pedigree.one_plus_f - 1) / sizes)
        if len(pedigree.gamma):
            trend["usual_inbreeding"] = _rounded(cohorts.sums(pedigree.usual_inbreeding) / sizes)
    return {"trends": pd.concat(parts, ignore_index=True)}, {"trend": trend}


def curve_bases(model: Model) -> list[dict[str, Any]]:
    """For each curve of the genetic effect: some points, and there the weight of each of its terms."""
    effect = model.genetic
    if effect is None:
        return []
    bases = []
    for curve in curves_of(effect):
        x = np.linspace(curve.low, curve.high, _CURVE_POINTS)
        weights = {name.term: _rounded(w) for name, w in zip(effect.components, curve.weights(x).T) if w.any()}
        if curve.low < curve.high and len(weights) > 1:
            names = {"class": ":".join(curve.classes), "trait": model.traits[curve.trait], "covariate": curve.covariate}
            bases.append(names | {"x": _rounded(x), "weights": weights})
    return bases


def _label(contrast: Contrast) -> str:
    return contrast.name.term if contrast.is_index else " ".join(contrast.name)


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values]
