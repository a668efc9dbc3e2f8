"""Generations of animals, selected on their own records."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from vcest.runtime.arrays import Floats, Indices, spans
from vcest.simulate.genome import Chromosome, Haplotypes
from vcest.simulate.livestock import Beef, Dairy, Pig
from vcest.simulate.mating import Breeder, Candidates
from vcest.simulate.plain import Plain
from vcest.simulate.recording import Columns, Generation, Recording
from vcest.simulate.scheme import Scheme

_RECORDINGS: dict[str, type[Recording]] = {"plain": Plain, "beef": Beef, "dairy": Dairy, "pig": Pig}
_CAUSAL_LOCI = 128  # on each chromosome, at the least
_LOCI_PER_COMPONENT = 4  # at the least, so that the effects can be scaled to any G0

# In phenotypic standard deviations.
_HERD_SD = 0.4
_UPG_SD = 0.3


class SimulatedPopulation:
    """Iterating over it breeds the generations. ``chromosome_keys`` let markers follow the same meioses."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.rng = np.random.default_rng(scheme.seed)
        self.recording = _RECORDINGS[scheme.kind](scheme, self.rng)
        self.chromosome_keys = [int(key) for key in self.rng.integers(1 << 62, size=scheme.chromosomes)]
        loci = max(_CAUSAL_LOCI, -(-_LOCI_PER_COMPONENT * len(self.recording.genetic) // scheme.chromosomes))
        self._chromosomes = [Chromosome(loci, key, scheme.breeds, self.rng) for key in self.chromosome_keys]
        self._qtl_effects = self._draw_qtl_effects()

    def __iter__(self) -> Iterator[tuple[Generation, Indices, Columns]]:
        """Each with the IDs of its recorded sires and dams, or 0, and its records."""
        scheme = self.scheme
        rng = self.rng
        sd = self.recording.phenotypic_sd
        herd_effects = rng.normal(size=(scheme.herds, len(sd))) * _HERD_SD * sd
        upg_effects = rng.normal(size=(max(scheme.parent_groups, 1), len(sd))) * _UPG_SD * sd
        if not scheme.parent_groups:
            upg_effects[:] = 0
        breeder = Breeder(scheme, self.recording.litter_size, rng)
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
                heterosis = np.zeros(count)
                dam_values: Floats = np.zeros((count, len(self.recording.genetic)))
                ancestors = [chromosome.empty(0) for chromosome in self._chromosomes]
            else:
                candidates = Candidates.joined(of_breeding_age)
                parent_rows = breeder.mate(candidates, count, len(of_breeding_age))
                parent = candidates.animals[parent_rows]
                parent_breed = candidates.breed[parent_rows]
                herd = breeder.herds_of_progeny(candidates.herd[parent_rows[:, 1]])
                breed_shares = candidates.breed_shares[parent_rows].mean(1)
                heterosis = 1 - candidates.breed_shares[parent_rows].prod(1).sum(1)
                upg_part = candidates.upg_part[parent_rows].mean(1)
                dam_values = candidates.breeding_values[parent_rows[:, 1]]
                ancestors = [np.concatenate(of_chromosome) for of_chromosome in zip(*their_haplotypes)]

            haplotypes = [
                chromosome.drop(of_chromosome, parent_rows, animals, chromosome.empty(count))
                for chromosome, of_chromosome in zip(self._chromosomes, ancestors)
            ]
            breeding_values = self._breeding_values(haplotypes)
            breeding_values[:, : len(sd)] += upg_part
            male = np.arange(count) % 2 == 0
            born = Generation(
                number, animals, parent, parent_breed, heterosis, upg, male, herd, breeding_values, dam_values
            )
            records, merit = self.recording.records(born, herd_effects)
            of_breeding_age.append(Candidates(animals, male, herd, merit, breed_shares, upg_part, breeding_values))
            their_haplotypes.append(haplotypes)
            is_recorded = parent >= 0
            if scheme.unknown_parents:
                is_recorded &= rng.random((count, 2)) >= scheme.unknown_parents
            yield born, np.where(is_recorded, parent + 1, 0), records

    def _draw_qtl_effects(self) -> Floats:
        """Chromosomes by loci by components, scaled so that the sum of 2pq a a' within breeds is the scheme's G0."""
        p = np.hstack([chromosome.frequency for chromosome in self._chromosomes])
        effects = self.rng.normal(size=(p.shape[1], len(self.recording.genetic)))
        realised = effects.T @ ((2 * p * (1 - p)).mean(0) * effects.T).T
        scaling = np.linalg.solve(np.linalg.cholesky(realised).T, np.linalg.cholesky(self.recording.genetic).T)
        return (effects @ scaling).reshape(len(self._chromosomes), -1, effects.shape[1])

    def _breeding_values(self, haplotypes: list[Haplotypes]) -> Floats:
        """Animals by components, from the haplotypes of each chromosome. The founders' mean is 0."""
        values = np.zeros((len(haplotypes[0]), self._qtl_effects.shape[2]))
        for chromosome, carried, effects in zip(self._chromosomes, haplotypes, self._qtl_effects):
            for span in spans(len(carried), 2048):
                values[span] += chromosome.copies(carried[span]) @ effects
            values -= 2 * chromosome.frequency.mean(0) @ effects
        return values
