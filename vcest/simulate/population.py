"""Generations of animals, selected on their own records."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vcest.runtime.arrays import Floats, Indices, Mask, spans
from vcest.simulate.genome import Chromosome, Haplotypes
from vcest.simulate.mating import Breeder, Candidates
from vcest.simulate.scheme import AGES, Scheme

_CAUSAL_LOCI = 128  # on each chromosome, at the least
_LOCI_PER_COMPONENT = 4  # at the least, so that the effects can be scaled to any G0

# In phenotypic standard deviations: the spreads of the random levels, and the fixed effects.
_HERD_SD = 0.4
_SEASON_SD = 0.3
_UPG_SD = 0.3
_MEAN = 10
_MALE_EFFECT = 0.5
_AGE_SLOPE = 0.02


@dataclass(frozen=True)
class Generation:
    """The animals of one generation, with their records."""

    number: int
    animals: Indices
    parent: Indices  # animals by sire and dam; for a founder, -1 less its breed
    is_recorded: Mask  # whether the pedigree has each parent
    parent_breed: Indices
    upg: Indices  # a founder's unknown-parent group
    male: Mask
    herd: Indices
    breeding_values: Floats  # animals by genetic effects by traits
    age: Indices  # animals by repeats
    y: Floats  # animals by repeats by traits, with NaN for missing


class SimulatedPopulation:
    """Iterating over it breeds the generations. ``chromosome_keys`` let markers follow the same meioses."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.rng = np.random.default_rng(scheme.seed)
        self.chromosome_keys = [int(key) for key in self.rng.integers(1 << 62, size=scheme.chromosomes)]
        loci = max(_CAUSAL_LOCI, -(-_LOCI_PER_COMPONENT * len(scheme.genetic) // scheme.chromosomes))
        self._chromosomes = [Chromosome(loci, key, scheme.breeds, self.rng) for key in self.chromosome_keys]
        self._qtl_effects = self._draw_qtl_effects()

    def __iter__(self) -> Iterator[Generation]:
        scheme = self.scheme
        rng = self.rng
        herd_effects = rng.normal(size=(scheme.herds, scheme.traits)) * _HERD_SD * scheme.phenotypic_sd
        upg_effects = rng.normal(size=(max(scheme.parent_groups, 1), scheme.traits)) * _UPG_SD * scheme.phenotypic_sd
        if not scheme.parent_groups:
            upg_effects[:] = 0
        breeder = Breeder(scheme, rng)
        of_breeding_age: deque[Candidates] = deque(maxlen=scheme.parent_ages)
        their_haplotypes: deque[list[Haplotypes]] = deque(maxlen=scheme.parent_ages)

        for number in range(scheme.generations):
            animals = np.arange(*scheme.generation_starts[number : number + 2])
            count = len(animals)
            upg = rng.integers(len(upg_effects), size=count)
            if number == 0:
                herd = breeder.herds_of_founders(count)
                breed = herd % scheme.breeds
                parent_rows: Indices = np.column_stack([-1 - breed] * 2)
                parent = parent_rows
                parent_breed = np.column_stack([breed] * 2)
                breed_shares = np.eye(scheme.breeds)[breed]
                upg_part = upg_effects[upg]
                dam_values = None
                ancestors = [chromosome.empty(0) for chromosome in self._chromosomes]
            else:
                candidates = Candidates.joined(of_breeding_age)
                parent_rows = breeder.mate(candidates, count, len(of_breeding_age))
                parent = candidates.animals[parent_rows]
                parent_breed = candidates.breed[parent_rows]
                herd = breeder.herds_of_progeny(candidates.herd[parent_rows[:, 1]])
                breed_shares = candidates.breed_shares[parent_rows].mean(1)
                upg_part = candidates.upg_part[parent_rows].mean(1)
                dam_values = candidates.breeding_values[parent_rows[:, 1]]
                ancestors = [np.concatenate(of_chromosome) for of_chromosome in zip(*their_haplotypes)]

            haplotypes = [
                chromosome.drop(of_chromosome, parent_rows, animals, chromosome.empty(count))
                for chromosome, of_chromosome in zip(self._chromosomes, ancestors)
            ]
            breeding_values = self._breeding_values(haplotypes)
            breeding_values[:, 0] += upg_part
            age = np.sort(rng.integers(AGES[0], AGES[1] + 1, (count, scheme.repeats)), axis=1)
            male = np.arange(count) % 2 == 0
            deviations = self._yield_deviations(breeding_values, dam_values, age)
            merit = np.nansum(deviations / scheme.phenotypic_sd, axis=(1, 2))
            y = self._records(deviations, herd_effects, herd, male, age)
            is_recorded = parent >= 0
            if scheme.unknown_parents:
                is_recorded &= rng.random((count, 2)) >= scheme.unknown_parents
            of_breeding_age.append(Candidates(animals, male, herd, merit, breed_shares, upg_part, breeding_values))
            their_haplotypes.append(haplotypes)
            yield Generation(
                number, animals, parent, is_recorded, parent_breed, upg, male, herd, breeding_values, age, y
            )

    def _draw_qtl_effects(self) -> Floats:
        """Chromosomes by loci by components, scaled so that the sum of 2pq a a' within breeds is the scheme's G0."""
        p = np.hstack([chromosome.frequency for chromosome in self._chromosomes])
        effects = self.rng.normal(size=(p.shape[1], len(self.scheme.genetic)))
        realised = effects.T @ ((2 * p * (1 - p)).mean(0) * effects.T).T
        scaling = np.linalg.solve(np.linalg.cholesky(realised).T, np.linalg.cholesky(self.scheme.genetic).T)
        return (effects @ scaling).reshape(len(self._chromosomes), -1, effects.shape[1])

    def _breeding_values(self, haplotypes: list[Haplotypes]) -> Floats:
        """Animals by genetic effects by traits, from the haplotypes of each chromosome. The founders' mean is 0."""
        values = np.zeros((len(haplotypes[0]), self._qtl_effects.shape[2]))
        for chromosome, carried, effects in zip(self._chromosomes, haplotypes, self._qtl_effects):
            for span in spans(len(carried), 2048):
                values[span] += chromosome.copies(carried[span]) @ effects
            values -= 2 * chromosome.frequency.mean(0) @ effects
        return values.reshape(len(values), -1, self.scheme.traits)

    def _yield_deviations(self, breeding_values: Floats, dam_values: Floats | None, age: Indices) -> Floats:
        """The records less their fixed effects, as animals by repeats by traits."""
        scheme = self.scheme

        def noise(covariance: Floats, repeats: int) -> Floats:
            return self.rng.normal(size=(len(age), repeats, scheme.traits)) @ np.linalg.cholesky(covariance).T

        deviations = breeding_values[:, :1] + noise(scheme.residual, scheme.repeats)
        if "slope" in scheme.genetic_shares:
            standard_age = (2 * age - sum(AGES)) / (AGES[1] - AGES[0])  # from -1 to 1
            deviations += standard_age[:, :, None] * breeding_values[:, 1:2] + noise(scheme.permanent, 1)
        if "maternal" in scheme.genetic_shares and dam_values is not None:
            deviations += dam_values[:, -1:]
        deviations[self.rng.random(deviations.shape) < scheme.missing] = np.nan
        return deviations

    def _records(self, deviations: Floats, herd_effects: Floats, herd: Indices, male: Mask, age: Indices) -> Floats:
        """Add the contemporary group, which is the herd in this generation's season, and the mean, sex and age."""
        sd = self.scheme.phenotypic_sd
        group_effects = herd_effects + self.rng.normal(size=herd_effects.shape) * _SEASON_SD * sd
        sex_effect = np.where(male, _MALE_EFFECT, 0.0)
        fixed = _MEAN + sex_effect[:, None] + _AGE_SLOPE * age
        return deviations + group_effects[herd][:, None] + fixed[:, :, None] * sd
