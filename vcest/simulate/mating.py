"""Who breeds with whom, and in which herd the progeny are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.simulate.scheme import Scheme

_SELECTED_FEMALES = 0.8  # the share of each herd's
_FEWEST_SIRES = 5
_CROSSES = 0.125  # the share of the matings with a sire of any other breed than the dam's


@dataclass(frozen=True)
class Candidates:
    """The animals that are of an age to breed."""

    animals: Indices
    male: Mask
    herd: Indices
    merit: Floats
    breed_shares: Floats  # animals by breeds
    upg_part: Floats  # animals by traits
    breeding_values: Floats

    @classmethod
    def joined(cls, generations: Sequence["Candidates"]) -> "Candidates":
        return cls(*(np.concatenate([getattr(one, field.name) for one in generations]) for field in fields(cls)))

    @property
    def breed(self) -> Indices:
        """The one of which each has the most."""
        return self.breed_shares.argmax(1)


class Breeder:
    """The best males serve all herds of their breed, and each herd keeps its better females."""

    def __init__(self, scheme: Scheme, litter_size: int, rng: np.random.Generator) -> None:
        self._litter_size = litter_size
        self._scheme = scheme
        self._rng = rng
        self._herd_shares = self._unequal_shares(scheme.herds)

    def _unequal_shares(self, count: int) -> Floats | None:
        """None if all are equal."""
        if not self._scheme.inequality:
            return None
        sizes = self._rng.lognormal(0, self._scheme.inequality, count)
        return sizes / sizes.sum()

    def herds_of_founders(self, count: int) -> Indices:
        if self._herd_shares is None:
            return np.arange(count) * self._scheme.herds // count
        return np.searchsorted(np.cumsum(self._herd_shares), (np.arange(count) + 0.5) / count)

    def herds_of_progeny(self, dam_herd: Indices) -> Indices:
        """Most stay in their dam's herd."""
        moved = self._rng.random(len(dam_herd)) < self._scheme.moved
        return np.where(moved, self._rng.choice(self._scheme.herds, len(dam_herd), p=self._herd_shares), dam_herd)

    def mate(self, candidates: Candidates, progeny: int, generations: int) -> Indices:
        """The rows of the progeny's sires and dams among the candidates, who are of so many generations."""
        count = -(-progeny // self._litter_size)
        dams = self._select_dams(candidates)
        dams = dams[np.arange(count) * len(dams) // count]
        breeds = self._scheme.breeds
        wanted = candidates.breed[dams]
        if breeds > 1:
            is_cross = self._rng.random(count) < _CROSSES
            wanted = np.where(is_cross, (wanted + self._rng.integers(1, breeds, count)) % breeds, wanted)
        sires = np.empty(count, np.int64)
        for breed in range(breeds):
            selected = self._select_sires(candidates, breed, generations)
            matings = np.flatnonzero(wanted == breed)
            sires[matings] = self._rng.choice(selected, len(matings), p=self._unequal_shares(len(selected)))
        return np.column_stack([sires, dams]).repeat(self._litter_size, axis=0)[:progeny]

    def _select_dams(self, candidates: Candidates) -> Indices:
        females = np.flatnonzero(~candidates.male)
        females = females[np.lexsort((-candidates.merit[females], candidates.herd[females]))]
        herd = candidates.herd[females]
        rank_in_herd = np.arange(len(herd)) - np.searchsorted(herd, herd)
        return females[rank_in_herd < _SELECTED_FEMALES * np.bincount(herd)[herd]]

    def _select_sires(self, candidates: Candidates, breed: int, generations: int) -> Indices:
        """From the purest males of the breed."""
        males = np.flatnonzero(candidates.male)
        shares = candidates.breed_shares[males, breed]
        males = males[shares == shares.max()]
        count = max(min(_FEWEST_SIRES, len(males)), round(self._scheme.sires * len(males) / generations))
        return males[np.argsort(-candidates.merit[males], kind="stable")[:count]]
