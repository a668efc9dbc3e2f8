"""Prediction error covariances in a pedigree, in linear time, by passing information between families.

This is Gaussian belief propagation, with a mating and all its progeny as one factor and a matrix for each
animal, as in Tier and Meyer (2004). It is exact for a pedigree without loops. Components are whitened, so that G0 is
the identity. A *precision* is the inverse of an animal's error covariance matrix, and *information* is what adds to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcest.linalg.stacks import invert_in_place, product, transposed, with_least_eigenvalue
from vcest.pedigree.a_matrix import AMatrix
from vcest.pedigree.order import generations
from vcest.runtime.arrays import CHUNK, Floats, Indices

_KNOWN = 1e30  # the precision of the parent that stands for all unknown ones
_FITTING_SWEEPS = 10
_FITTING_STEP = 0.6  # relatives all change at once, and each one's change reaches the others


class MaternalInformation(NamedTuple):
    """What each animal's records say through its dam, as blocks of Z' R^-1 Z."""

    animal_by_dam: Floats
    dam_by_dam: Floats


@dataclass(frozen=True)
class _Batch:
    """Whole full-sib families of one generation."""

    animals: Indices  # sorted by family
    family_starts: Indices
    family: Indices  # of each animal
    parents: Indices  # families by (sire, dam)
    shares: Floats  # animals by (sire, dam): each parent's share in the animal's expectation
    messages: Floats  # (sire and dam, families, rank, rank): the information that each family has sent each parent


class _Absorbed(NamedTuple):
    """A batch's progeny absorbed into their parents, whose two sets of components stand side by side."""

    given_parents: Floats  # each animal's error covariance if its parents were known
    on_parents: Floats  # its regression on them, but for the sign
    on_pair: Floats  # each family's information on both parents
    from_elsewhere: Floats  # each parent's precision without this family


class Families:
    """The animals of ``a`` by family, with the messages that the last sweep left between the families."""

    def __init__(self, a: AMatrix, rank: int, maternal: MaternalInformation | None = None) -> None:
        self._mendelian_variance = a.diagonal_d
        self._rank = rank
        self._maternal = maternal
        self._batches = _batches(a, rank)
        # An animal's precision has three sources. The last row is that of the unknown parent.
        self._from_records = np.zeros((a.size + 1, rank, rank))
        self._from_progeny = np.zeros((a.size + 1, rank, rank))
        self._from_parents = np.tile(np.eye(rank), (a.size + 1, 1, 1))
        self._from_records[-1] = _KNOWN * np.eye(rank)

    def precisions(self, information: Floats, sweeps: int = 3) -> Floats:
        """Each animal's precision, given the information of its own records. Both are (animals, rank, rank)."""
        for _ in range(sweeps - 1):
            self._sweep(information)
        return self._sweep(information)

    def fit(self, information: Floats, animals: Indices, wanted: Floats) -> tuple[Floats, Floats]:
        """Change these animals' own information to give the wanted precisions, as far as it stays positive.

        Returns everyone's own information and precision.
        """
        information = information.copy()
        precisions = self._sweep(information)
        for _ in range(_FITTING_SWEEPS):
            adjusted = information[animals] + _FITTING_STEP * (wanted - precisions[animals])
            information[animals] = with_least_eigenvalue(adjusted, 0.0)
            precisions = self._sweep(information)
        return information, precisions

    def _sweep(self, information: Floats) -> Floats:
        """Up from the youngest and down again. Repeated sweeps refine the precisions."""
        self._from_records[:-1] = information
        for batch in reversed(self._batches):
            self._send_to_parents(batch)
        for batch in self._batches:
            self._send_to_progeny(batch)
        return (self._from_records + self._from_progeny + self._from_parents)[:-1]

    def _absorb(self, batch: _Batch) -> _Absorbed:
        rank = self._rank
        identity = np.eye(rank)
        animals = batch.animals
        mendelian_precision = 1 / self._mendelian_variance[animals]
        link = np.concatenate([-(mendelian_precision * share)[:, None, None] * identity for share in batch.shares.T], 2)
        on_pair = np.concatenate([-share[:, None, None] * link for share in batch.shares.T], 1)
        if self._maternal:
            link[:, :, rank:] += self._maternal.animal_by_dam[animals]
            on_pair[:, rank:, rank:] += self._maternal.dam_by_dam[animals]
        from_below = self._from_records[animals] + self._from_progeny[animals]
        given_parents = invert_in_place(from_below + mendelian_precision[:, None, None] * identity)
        on_parents = product(given_parents, link)
        on_pair -= product(transposed(link), on_parents)
        parents = batch.parents.T
        precisions = self._from_records[parents] + self._from_progeny[parents] + self._from_parents[parents]
        by_family = np.add.reduceat(on_pair, batch.family_starts)
        return _Absorbed(given_parents, on_parents, by_family, precisions - batch.messages)

    def _send_to_parents(self, batch: _Batch) -> None:
        """Each parent is told the family's information, with the mate absorbed."""
        _, _, on_pair, from_elsewhere = self._absorb(batch)
        halves = (slice(None, self._rank), slice(self._rank, None))
        for side in range(2):
            parent = halves[side]
            mate = halves[1 - side]
            mate_covariance = invert_in_place(on_pair[:, mate, mate] + from_elsewhere[1 - side])
            lost_to_mate = product(on_pair[:, parent, mate], mate_covariance, on_pair[:, mate, parent])
            message = on_pair[:, parent, parent] - lost_to_mate
            np.add.at(self._from_progeny, batch.parents[:, side], message - batch.messages[side])
            batch.messages[side] = message

    def _send_to_progeny(self, batch: _Batch) -> None:
        """Each animal's error is that given its parents, plus what its regression carries over from theirs."""
        given_parents, on_parents, on_pair, from_elsewhere = self._absorb(batch)
        rank = self._rank
        on_pair[:, :rank, :rank] += from_elsewhere[0]
        on_pair[:, rank:, rank:] += from_elsewhere[1]
        pair_covariance = invert_in_place(on_pair)[batch.family]
        covariance = given_parents + product(on_parents, pair_covariance, transposed(on_parents))
        from_below = self._from_records[batch.animals] + self._from_progeny[batch.animals]
        self._from_parents[batch.animals] = invert_in_place(covariance) - from_below


def _batches(a: AMatrix, rank: int) -> list[_Batch]:
    """From the oldest generation. A selfed animal has its one parent as the dam, with a share of 1."""
    parent = a.known.astype(np.int64)
    is_selfed = parent[:, 0] == parent[:, 1]
    shares = np.where(is_selfed[:, None], [0, 1], 0.5) * (parent >= 0)
    parent[is_selfed, 0] = -1
    generation = generations(a.known)
    mating = (parent[:, 0] + 1) * (a.size + 1) + parent[:, 1] + 1
    order = np.lexsort((mating, generation))
    family_starts = np.flatnonzero(np.diff(mating[order], prepend=-1))
    most_animals = max(CHUNK // 64 // rank**2, 1)
    begins_generation = np.diff(generation[order[family_starts]], prepend=-1) > 0
    begins_chunk = np.diff(family_starts // most_animals, prepend=-1) > 0
    first_families = np.flatnonzero(begins_generation | begins_chunk)
    ends = [*family_starts[first_families[1:]], a.size]
    batches = []
    for starts, end in zip(np.split(family_starts, first_families[1:]), ends):
        animals = order[starts[0] : end]
        local_starts = starts - starts[0]
        family = np.repeat(np.arange(len(starts)), np.diff(local_starts, append=len(animals)))
        messages = np.zeros((2, len(starts), rank, rank))
        batches.append(_Batch(animals, local_starts, family, parent[animals[local_starts]], shares[animals], messages))
    return batches
