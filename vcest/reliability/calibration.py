"""Taking out of the local errors whatever bias the simulated draws show.

Families ignore the pedigree's loops. The genomic step treats information that reaches a genotyped animal through its
relatives as the animal's own, takes each canonical trait by itself, and may have only a core. The draws have the true
errors, with much noise for one animal but little for a regression over many. So in each stratum, each component's
unexplained *share* of its variance is regressed on a few features. The coefficients are shrunk by their noise.
"""

from itertools import product

import numpy as np

from vcest.linalg.stacks import in_pieces
from vcest.reliability.local_errors import LocalErrors
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.threads import parallel

_FEWEST_DRAWS = 8  # whose differences tell the noise
_FEWEST_ANIMALS = 10
_PRIOR_SD = 0.003  # of the share that a feature of unit variance stands for
_NOISE = 4.0  # times its variance, within which a coefficient does not widen that prior
_BOUNDS = (0.2, 2.0)  # of the factor on an animal's error variance
_REGRESSIONS_AT_ONCE = 4


class Calibration:
    """Of errors that are whitened by ``root``, for levels with the prior variances ``k`` G0.

    If those ``are_true``, a prediction's variance is what its error's lacks of them. So both tell the share, and for
    one animal each counts by the inverse of its noise (Hickey and others 2009). Over many animals the errors alone may
    tell more, since relatives' predictions move together. So each coefficient is estimated in both ways.
    """

    def __init__(
        self,
        local: LocalErrors,
        root: Floats,
        k: Floats,
        are_true: bool,
        strata: list[Indices],
        parents: Indices | None,
    ) -> None:
        self._local = local
        self._k = k
        self._are_true = are_true
        self._parents = parents
        g0 = (root**2).sum(1)
        self._over_g0 = 1 / np.where(g0 > 0, g0, np.inf)
        stack = local.covariances
        variances = np.vstack(in_pieces(lambda cut: ((root @ stack[cut]) * root).sum(2), stack))
        self._shares = variances * self._over_g0 / np.where(k > 0, k, np.inf)[:, None]
        strata = [animals[k[animals] > 0] for animals in strata]
        strata = [animals for animals in strata if len(animals) >= _FEWEST_ANIMALS]
        self._regressions = list(product(strata, np.flatnonzero(g0 > 0).tolist()))
        self._coefficients: list[list[Floats]] = [[] for _ in self._regressions]  # each (2 ways, features, draws)
        self._draws = 0

    def observe(self, errors: Floats, predictions: Floats) -> None:
        """Both are (levels, components, draws), with the shared effects known."""

        def regress(number: int) -> None:
            animals, component = self._regressions[number]
            share = self._shares[animals, component, None]
            scale = self._over_g0[component] / self._k[animals, None]
            by_errors = errors[animals, component] ** 2 * scale - share
            by_predictions = 1 - predictions[animals, component] ** 2 * scale - share
            weight = self._are_true * share**2 / (share**2 + np.maximum(1 - share, 0) ** 2)
            by_both = by_errors + weight * (by_predictions - by_errors)
            basis = self._basis(animals, component)
            self._coefficients[number].append(np.array([basis @ by_errors, basis @ by_both]) / len(animals))

        parallel(regress, range(len(self._regressions)), most=_REGRESSIONS_AT_ONCE)
        self._draws += errors.shape[2]

    def apply(self, covariances: Floats) -> None:
        """To the local errors' covariances among the components. The correlations stay."""
        if self._draws < _FEWEST_DRAWS:
            return
        scale = np.ones(self._shares.shape)

        def correct(number: int) -> None:
            animals, component = self._regressions[number]
            share = self._shares[animals, component]
            basis = self._basis(animals, component)
            by_errors, by_both = np.concatenate(self._coefficients[number], axis=2)
            change = _shrunk(_least_noisy_mixture(by_errors, by_both)) @ basis
            scale[animals, component] = np.sqrt(np.clip(1 + change / np.maximum(share, 1e-12), *_BOUNDS))

        def rescale(cut: slice) -> None:
            covariances[cut] *= scale[cut, :, None] * scale[cut, None]

        parallel(correct, range(len(self._regressions)), most=_REGRESSIONS_AT_ONCE)
        in_pieces(rescale, covariances)

    def _basis(self, animals: Indices, component: int) -> Floats:
        """Orthonormal features by animals, the likeliest first."""
        local = self._local
        shares = self._shares[:, component]
        share = shares[animals]
        features = [np.ones(len(animals)), share]
        if local.without_loops is not None:
            from_loops = 1 - local.without_loops[animals] / self._k[animals]
            features += [from_loops * share**4, from_loops * share]
        features.append(share**2)
        of_parents = [1 - shares]
        if local.by_pedigree is not None:
            gains = local.by_pedigree[:, component] * self._over_g0[component] - shares
            features += [gains[animals], share * gains[animals]]
            of_parents.append(gains)
        if local.outside_core is not None:
            outside = local.outside_core[animals]
            features += [outside, outside**2, outside * share]
            of_parents.append(local.outside_core)
        if self._parents is not None:
            features += [np.append(values, 0)[self._parents[animals]].mean(1) for values in of_parents]
        return _orthonormal(np.array(features))


def _orthonormal(features: Floats) -> Floats:
    """Each less the earlier ones, with a mean square of 1, or zero if nothing is left. It overwrites the features."""
    for number, feature in enumerate(features):
        feature -= (features[:number] @ feature / len(feature)) @ features[:number]
        spread = np.sqrt(feature @ feature / len(feature))
        feature *= 1 / spread if spread > 1e-7 else 0
    return features


def _least_noisy_mixture(first: Floats, second: Floats) -> Floats:
    """Of two estimates of the same coefficients, each coefficients by draws."""
    step = second - first
    centred = step - step.mean(1, keepdims=True)
    weight = -(first * centred).sum(1) / np.maximum((centred**2).sum(1), 1e-300)
    return first + np.clip(weight, 0, 1)[:, None] * step


def _shrunk(by_draw: Floats) -> Floats:
    """The mean coefficients, under a prior that widens for one that is clearly large."""
    mean = by_draw.mean(1)
    noise = by_draw.var(1, ddof=1) / by_draw.shape[1]
    prior = np.maximum(_PRIOR_SD**2, mean**2 - _NOISE * noise)
    return mean * prior / (prior + noise)
