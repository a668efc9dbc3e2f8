"""Generations of animals under selection on their own records."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vcest.runtime.arrays import Array, spans
from vcest.simulate.genome import Chromosome
from vcest.simulate.scheme import AGES, Scheme

_CAUSAL_LOCI = 128  # on each chromosome
_DAMS = 0.8  # the share of each herd's females that is selected


@dataclass(frozen=True)
class Generation:
    number: int
    animals: Array
    parent: Array  # -1 for a founder
    origin: Array  # a founder's unknown-parent group
    male: Array
    herd: Array
    values: Array  # animals by genetic coefficients by traits
    age: Array  # animals by repeats
    y: Array  # animals by repeats by traits, with NaN for missing


class Population:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.rng = scheme, np.random.default_rng(scheme.seed)
        self.keys = [int(key) for key in self.rng.integers(1 << 62, size=scheme.chromosomes)]
        loci = max(_CAUSAL_LOCI, -(-4 * len(scheme.genetic) // scheme.chromosomes))
        self.causal = [Chromosome(loci, key, self.rng) for key in self.keys]
        self.effects = self._effects()

    def _effects(self) -> Array:
        """Chromosomes by loci by components, scaled to give the scheme's genetic matrix in equilibrium."""
        p = np.concatenate([chromosome.frequency for chromosome in self.causal])
        effects = self.rng.normal(size=(len(p), len(self.scheme.genetic)))
        realised = effects.T @ (2 * p * (1 - p) * effects.T).T
        effects = effects @ np.linalg.solve(np.linalg.cholesky(realised).T, np.linalg.cholesky(self.scheme.genetic).T)
        return effects.reshape(len(self.causal), -1, effects.shape[1])

    def _genetic_values(self, haplotypes: list[Array]) -> Array:
        values = np.zeros((len(haplotypes[0]), self.effects.shape[2]))
        for chromosome, own, effects in zip(self.causal, haplotypes, self.effects):
            for span in spans(len(own), 2048):
                values[span] += chromosome.copies(own[span]) @ effects
            values -= 2 * chromosome.frequency @ effects
        return values.reshape(len(values), -1, self.scheme.traits)

    def __iter__(self) -> Iterator[Generation]:
        scheme, rng = self.scheme, self.rng
        haplotypes, last, merit = [chromosome.empty(0) for chromosome in self.causal], None, np.empty(0)
        herd_effect = rng.normal(size=(scheme.herds, scheme.traits)) * 0.4 * scheme.deviations
        origin_effect = rng.normal(size=(max(scheme.parent_groups, 1), scheme.traits)) * 0.3 * scheme.deviations
        for number, (start, stop) in enumerate(zip(scheme.starts, scheme.starts[1:])):
            animals, n = np.arange(start, stop), stop - start
            origin = rng.integers(len(origin_effect), size=n)
            if last is None:
                local, herd = np.full((n, 2), -1), np.arange(n) * scheme.herds // n
                inherited = origin_effect[origin] * (scheme.parent_groups > 0)
            else:
                local = self._mate(last, merit, n)
                herd, inherited = last.herd[local[:, 1]], inherited[local].mean(1)
                herd = np.where(rng.random(n) < scheme.moved, rng.integers(scheme.herds, size=n), herd)
            haplotypes = [c.drop(old, local, animals, c.empty(n)) for c, old in zip(self.causal, haplotypes)]
            values = self._genetic_values(haplotypes)
            values[:, 0] += inherited
            age = np.sort(rng.integers(AGES[0], AGES[1] + 1, (n, scheme.repeats)), axis=1)
            male = np.arange(n) % 2 == 0
            own = self._own_part(values, last.values[local[:, 1]] if last else None, age)
            merit = np.nansum(own / scheme.deviations, axis=(1, 2))
            season = herd_effect + rng.normal(size=herd_effect.shape) * 0.3 * scheme.deviations
            y = own + season[herd][:, None] + (10 + 0.5 * male[:, None] + 0.02 * age)[:, :, None] * scheme.deviations
            parent = local if last is None else last.animals[local]
            last = Generation(number, animals, parent, origin, male, herd, values, age, y)
            yield last

    def _own_part(self, values: Array, dams: Array | None, age: Array) -> Array:
        """The records less their fixed effects."""
        scheme, rng, sources = self.scheme, self.rng, list(self.scheme.sources)

        def noise(covariance: Array, repeats: int) -> Array:
            return rng.normal(size=(len(age), repeats, scheme.traits)) @ np.linalg.cholesky(covariance).T

        own = values[:, :1] + noise(scheme.residual, scheme.repeats)
        if "slope" in sources:
            standard = (2 * age - sum(AGES)) / (AGES[1] - AGES[0])
            own += standard[:, :, None] * values[:, 1:2] + noise(scheme.permanent, 1)
        if "maternal" in sources and dams is not None:
            own += dams[:, -1:]
        own[rng.random(own.shape) < scheme.missing] = np.nan
        return own

    def _mate(self, last: Generation, merit: Array, n: int) -> Array:
        """The best males serve all herds; each herd keeps its better females."""
        males, females = np.flatnonzero(last.male), np.flatnonzero(~last.male)
        count = max(min(5, len(males)), round(self.scheme.sires * len(males)))
        sires = males[np.argsort(-merit[males], kind="stable")[:count]]
        females = females[np.lexsort((-merit[females], last.herd[females]))]
        herd, sizes = last.herd[females], np.bincount(last.herd[females])
        dams = females[np.arange(len(herd)) - np.searchsorted(herd, herd) < _DAMS * sizes[herd]]
        return np.column_stack([self.rng.choice(sires, n), dams[np.arange(n) * len(dams) // n]])
