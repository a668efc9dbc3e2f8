"""Dropping chromosomes through a pedigree, at one bit for each locus.

Crossovers come from a generator keyed by the animal, the parent and the chromosome. So the same
meioses can be played twice: for the causal loci of all animals, and later for the markers of the few.
Founders are mosaics of a small pool of haplotypes, which puts nearby loci in disequilibrium.
"""

import numpy as np

from vcest.runtime.arrays import Array, spans
from vcest.runtime.jit import kernel
from vcest.runtime.threads import parallel

_POOL = 64
_FOUNDER_SWITCHES = 10.0  # to a Morgan


class Chromosome:
    """``loci`` evenly spaced loci on one Morgan. Haplotypes have the shape (animals, 2, words)."""

    def __init__(self, loci: int, key: int, rng: np.random.Generator) -> None:
        self.loci, self.key = loci, key
        alleles = np.zeros((_POOL, -(-loci // 64) * 64), np.uint8)
        alleles[:, :loci] = rng.random((_POOL, loci)) < rng.uniform(0.05, 0.95, loci)
        self.frequency = alleles[:, :loci].mean(0)
        self.pool = np.packbits(alleles, axis=1, bitorder="little").view(np.int64)

    def empty(self, animals: int) -> Array:
        return np.zeros((animals, 2, self.pool.shape[1]), np.int64)

    def drop(self, elders: Array, parent: Array, animals: Array, into: Array) -> Array:
        """Fill the zeroed haplotypes of ``animals``, whose parents are these rows of ``elders`` (-1 for founders)."""

        def fill(span: slice) -> None:
            _drop(
                self.pool,
                elders.reshape(-1, elders.shape[2]),
                parent[span],
                animals[span],
                self.key,
                self.loci,
                into[span],
            )

        parallel(fill, spans(len(animals), 8192))
        return into

    def copies(self, haplotypes: Array) -> Array:
        """Animals by loci: the copies of the counted allele."""
        bits = np.unpackbits(haplotypes.view(np.uint8), axis=2, count=self.loci, bitorder="little")
        return bits[:, 0] + bits[:, 1]


@kernel
def _uniform(state: int) -> float:
    """SplitMix64's output function."""
    z = np.uint64(state) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def _drop(pool: Array, elders: Array, parent: Array, animals: Array, key: int, loci: int, into: Array) -> None:
    for i in range(len(animals)):
        for side in range(2):
            state, elder = key + ((2 * animals[i] + side) << 10), parent[i, side]
            source = pool if elder < 0 else elders
            strand, place, locus = int(2 * _uniform(state)), 0.0, 0
            while locus < loci:
                state += 2
                place -= np.log(_uniform(state - 1)) / (_FOUNDER_SWITCHES if elder < 0 else 1.0)
                row = int(_POOL * _uniform(state)) if elder < 0 else 2 * elder + strand
                end = min(loci, int(place * loci + 0.5))
                while locus < end:
                    count = min(end - locus, 64 - (locus & 63))
                    mask = -1 if count == 64 else ((1 << count) - 1) << (locus & 63)
                    into[i, side, locus >> 6] |= source[row, locus >> 6] & mask
                    locus += count
                strand ^= 1
