"""The statistics of the LR method, with intervals from resampling families."""

from typing import NamedTuple

import numpy as np

from vcest.model.design import RandomEffect
from vcest.runtime.arrays import Floats, Indices

STATISTICS = ("bias", "bias_in_sd", "dispersion", "accuracy_ratio", "predictive_ability", "accuracy")

_FEWEST_FAMILIES = 10
_RESAMPLES = 1000


def resampling_units(effect: RandomEffect, focal: Indices) -> Indices:
    """Each focal animal's unit. Half-sibs share their sire's error, so they are one unit if there are sires enough."""
    alone = np.arange(len(focal))
    if effect.animals.pedigree is None:
        return alone
    sire = effect.animals.pedigree.known[focal, 0]
    has_sire = sire >= effect.animals.pedigree.metafounder_count
    _, family = np.unique(np.where(has_sire, sire, -1 - alone), return_inverse=True)
    return family if family.max() + 1 >= _FEWEST_FAMILIES else alone


class _Moments(NamedTuple):
    """Of two variables x and y, in the data and then in each resample."""

    mean_difference: Floats
    x_variance: Floats
    y_variance: Floats
    covariance: Floats

    @property
    def correlation(self) -> Floats:
        return self.covariance / np.sqrt(self.x_variance * self.y_variance)


def lr_statistics(
    ebv: tuple[Floats, Floats],
    phenotypes: tuple[Floats, Floats],
    deviations: tuple[Floats, Floats],
    genetic_sd: float,
    spread: float,
    units: Indices,
    rng: np.random.Generator,
) -> Floats:
    """For each of ``STATISTICS``, the estimate and the ends of its 95% interval.

    ``ebv`` holds the focal animals' partial and whole values, and ``phenotypes`` their predicted and adjusted ones.
    The bias is mean(partial - whole), and the dispersion is the regression of whole on partial. The accuracy of the
    partial values is sqrt(cov(partial, whole) / var(u)), from their ``deviations`` from any unknown-parent groups. The
    true values' variance among these animals is ``spread`` times the genetic variance.
    """
    unit_count = units.max() + 1
    sums = np.hstack([_sums_by_unit(*ebv, units), _sums_by_unit(*phenotypes, units), _sums_by_unit(*deviations, units)])
    totals = [sums.sum(0)]
    for _ in range(_RESAMPLES):
        times_drawn = np.bincount(rng.integers(unit_count, size=unit_count), minlength=unit_count)
        totals.append(times_drawn @ sums)
    with np.errstate(all="ignore"):
        of_ebv, of_phenotypes, of_deviations = map(_moments, np.hsplit(np.array(totals), 3))
        bias = of_ebv.mean_difference + ebv[0].mean() - ebv[1].mean()
        dispersion = of_ebv.covariance / of_ebv.x_variance
        accuracy = np.sqrt(np.maximum(of_deviations.covariance, 0) / spread) / genetic_sd
        statistics = [bias, bias / genetic_sd, dispersion, of_ebv.correlation, of_phenotypes.correlation, accuracy]
    return np.array([_with_interval(values) for values in statistics])


def _sums_by_unit(x: Floats, y: Floats, units: Indices) -> Floats:
    """Units by the count and the sums of x, y, xx, yy and xy, for x and y less their means, where both are known."""
    known = ~np.isnan(x + y)
    if known.any():
        x = x - x[known].mean()
        y = y - y[known].mean()
    x = np.where(known, x, 0)
    y = np.where(known, y, 0)
    return np.column_stack([np.bincount(units, values) for values in (known, x, y, x * x, y * y, x * y)])


def _moments(totals: Floats) -> _Moments:
    _, x, y, xx, yy, xy = totals.T / totals[:, 0]
    return _Moments(x - y, xx - x * x, yy - y * y, xy - x * y)


def _with_interval(values: Floats) -> list[float]:
    """The first value is that of the data, and the others are those of the resamples."""
    if not np.isfinite(values[0]):
        return [np.nan] * 3
    return [values[0], *np.quantile(values[np.isfinite(values)], [0.025, 0.975])]
