"""Prediction error covariances in a pedigree, in linear time, by passing information between families.

This is Gaussian belief propagation, with a mating and all its progeny as one factor and a matrix for each
animal, as in Tier and Meyer (2004). It is exact for a pedigree without loops. Components are whitened.
"""

from dataclasses import dataclass

import numpy as np

from vcest.pedigree.a_matrix import AMatrix
from vcest.pedigree.absorption import invert_blocks
from vcest.pedigree.order import generations
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.jit import kernel

_KNOWN = 1e30  # the precision of the parent that stands for all unknown ones
_FITTING_SWEEPS = 10


@dataclass(frozen=True)
class _Wave:
    """Whole families of one generation."""

    animals: Array  # sorted by family
    starts: Array
    family: Array  # of each animal
    parents: Array  # families by 2
    shares: Array  # of each animal's parents in it
    messages: Array  # 2 by families: what each family has told each parent


class Families:
    def __init__(self, a: AMatrix, rank: int, maternal: tuple[Array, Array] | None = None) -> None:
        self.variance, self.rank, self.maternal, n = a.rough_variance, rank, maternal, a.size
        parent = a.known.astype(np.int64)
        selfed = parent[:, 0] == parent[:, 1]
        shares = np.where(selfed[:, None], [0, 1], 0.5) * (parent >= 0)
        parent[selfed, 0] = -1
        generation, self.waves = generations(a.known), list[_Wave]()
        mating = (parent[:, 0] + 1) * (n + 1) + parent[:, 1] + 1
        order = np.lexsort((mating, generation))
        starts = np.flatnonzero(np.diff(mating[order], prepend=-1))
        cuts = starts[np.diff(generation[order[starts]], prepend=-1) > 0]
        cuts = np.union1d(cuts, starts[np.diff(starts // max(CHUNK // 64 // rank**2, 1), prepend=-1) > 0])
        for first, last in zip(cuts, [*cuts[1:], n]):
            animals, own = (
                order[first:last],
                starts[np.searchsorted(starts, first) : np.searchsorted(starts, last)] - first,
            )
            family = np.repeat(np.arange(len(own)), np.diff(own, append=len(animals)))
            self.waves.append(
                _Wave(animals, own, family, parent[animals[own]], shares[animals], np.zeros((2, len(own), rank, rank)))
            )
        # Each animal's precision has three sources: its own records, the families it heads, and the one it is born to.
        self.below = np.zeros((n + 1, rank, rank))
        self.above = np.tile(np.eye(rank), (n + 1, 1, 1))
        self.own = np.zeros((n + 1, rank, rank))
        self.own[-1] = _KNOWN * np.eye(rank)

    def _eliminate(self, wave: _Wave) -> tuple[Array, Array, Array, Array]:
        """Each animal's covariance given its parents, its regression on them, each family's information on both, and
        theirs from elsewhere.
        """
        r, animals, eye = self.rank, wave.animals, np.eye(self.rank)
        precision = 1 / self.variance[animals]
        link = np.concatenate([-(precision * share)[:, None, None] * eye for share in wave.shares.T], axis=2)
        pair = np.concatenate([-share[:, None, None] * link for share in wave.shares.T], axis=1)
        if self.maternal:
            link[:, :, r:] += self.maternal[0][animals]
            pair[:, r:, r:] += self.maternal[1][animals]
        given = invert_blocks(self.own[animals] + self.below[animals] + precision[:, None, None] * eye)
        regression = product(given, link)
        pair -= product(link.transpose(0, 2, 1), regression)
        elsewhere = self.own[wave.parents.T] + self.below[wave.parents.T] + self.above[wave.parents.T] - wave.messages
        return given, regression, np.add.reduceat(pair, wave.starts), elsewhere

    def sweep(self, own: Array) -> Array:
        """Up from the youngest and down again. Returns each animal's precision; repeated sweeps refine it."""
        r, self.own[:-1] = self.rank, own
        sides = slice(0, r), slice(r, 2 * r)
        for wave in reversed(self.waves):
            _, _, pair, elsewhere = self._eliminate(wave)
            for side, (one, other) in enumerate((sides, sides[::-1])):
                mate = invert_blocks(pair[:, other, other] + elsewhere[1 - side])
                message = pair[:, one, one] - product(product(pair[:, one, other], mate), pair[:, other, one])
                np.add.at(self.below, wave.parents[:, side], message - wave.messages[side])
                wave.messages[side] = message
        for wave in self.waves:
            given, regression, pair, elsewhere = self._eliminate(wave)
            for side, span in enumerate(sides):
                pair[:, span, span] += elsewhere[side]
            given += product(product(regression, invert_blocks(pair)[wave.family]), regression.transpose(0, 2, 1))
            self.above[wave.animals] = invert_blocks(given) - self.own[wave.animals] - self.below[wave.animals]
        return (self.own + self.below + self.above)[:-1]

    def precisions(self, own: Array, sweeps: int = 3) -> Array:
        for _ in range(sweeps - 1):
            self.sweep(own)
        return self.sweep(own)

    def fit(self, own: Array, animals: Array, wanted: Array) -> tuple[Array, Array]:
        """Change these animals' own information to give the wanted precisions, as far as it stays positive.

        Returns everyone's own information and precision.
        """
        own = own.copy()
        precision = self.sweep(own)
        for _ in range(_FITTING_SWEEPS):
            # Relatives all change at once, and each one's change reaches the others: so go part of the way.
            own[animals] = at_least(own[animals] + 0.6 * (wanted - precision[animals]), 0.0)
            precision = self.sweep(own)
        return own, precision


def at_least(blocks: Array, least: float) -> Array:
    """Symmetric matrices, with their eigenvalues raised to ``least``."""
    if blocks.shape[1] == 1:
        return np.maximum(blocks, least)
    raised = np.empty(blocks.shape)
    for span in spans(len(blocks), 1 << 16):
        values, vectors = np.linalg.eigh(blocks[span])
        raised[span] = product(vectors * np.maximum(values, least)[:, None], vectors.transpose(0, 2, 1))
    return raised


def product(a: Array, b: Array) -> Array:
    """Of two stacks of small matrices."""
    result = np.empty((len(a), a.shape[1], b.shape[2]))
    _product(np.ascontiguousarray(a), np.ascontiguousarray(b), result)
    return result


@kernel
def _product(a: Array, b: Array, result: Array) -> None:
    for n in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(b.shape[2]):
                total = 0.0
                for k in range(a.shape[2]):
                    total += a[n, i, k] * b[n, k, j]
                result[n, i, j] = total
