"""Dropping chromosomes through a pedigree, at one bit for each locus.

Crossovers come from a generator keyed by the animal, the parent and the chromosome. So the same
meioses can be played twice: for the causal loci of all animals, and later for the markers of the few.
Founders are mosaics of their breed's small pool of haplotypes, which puts nearby loci in linkage disequilibrium.
"""

import numpy as np

from vcest.kernels.jit import kernel
from vcest.runtime.arrays import Bytes, Floats, Indices, spans
from vcest.runtime.threads import parallel

Haplotypes = Indices
"""Animals by 2 (from the sire, from the dam) by words of 64 loci."""

_POOL = 64  # haplotypes of each breed
_FST = 0.1  # between the breeds, whose frequencies are drawn as by Balding and Nichols (1995)
_FOUNDER_SWITCHES = 10.0  # from one haplotype of the pool to another, in a Morgan
_DRAW_BITS = 10  # each meiosis has 2^10 random numbers to itself


class Chromosome:
    """``loci`` evenly spaced loci on one Morgan. ``key`` seeds its crossovers, and ``rng`` draws its pools.

    ``frequency`` is breeds by loci.
    """

    def __init__(self, loci: int, key: int, breeds: int, rng: np.random.Generator) -> None:
        self.loci = loci
        self._key = key
        words = (loci + 63) // 64
        draws = rng.random((breeds, _POOL, loci))
        p = rng.uniform(0.05, 0.95, loci)
        if breeds > 1:
            p = rng.beta(p * (1 - _FST) / _FST, (1 - p) * (1 - _FST) / _FST, (breeds, 1, loci))
        alleles = np.zeros((breeds, _POOL, 64 * words), np.uint8)
        alleles[:, :, :loci] = draws < p
        self.frequency: Floats = alleles[:, :, :loci].mean(1)
        self._pool = np.packbits(alleles.reshape(breeds * _POOL, -1), axis=1, bitorder="little").view(np.int64)

    def empty(self, animals: int) -> Haplotypes:
        return np.zeros((animals, 2, self._pool.shape[1]), np.int64)

    def drop(self, ancestors: Haplotypes, parent: Indices, animals: Indices, progeny: Haplotypes) -> Haplotypes:
        """Fill and return ``progeny``, the zeroed haplotypes of the animals with these numbers.

        ``parent`` has the rows of each one's sire and dam in ``ancestors``, with -1 less its breed for a founder.
        """
        strands = ancestors.reshape(-1, ancestors.shape[2])

        def fill(span: slice) -> None:
            _drop(self._pool, strands, parent[span], animals[span], self._key, self.loci, progeny[span])

        parallel(fill, spans(len(animals), 8192))
        return progeny

    def copies(self, haplotypes: Haplotypes) -> Bytes:
        """Animals by loci: the copies of the counted allele."""
        bits = np.unpackbits(haplotypes.view(np.uint8), axis=2, count=self.loci, bitorder="little")
        return bits[:, 0] + bits[:, 1]


@kernel
def _uniform(state: int) -> float:
    """A number between 0 and 1 for each state, by SplitMix64's output function."""
    z = np.uint64(state) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def _drop(
    pool: Indices, strands: Indices, parent: Indices, animals: Indices, key: int, loci: int, progeny: Haplotypes
) -> None:
    """Copy each gamete segment by segment. The segments' lengths are exponential, as in Haldane's model."""
    for i in range(len(animals)):
        for side in range(2):
            state = key + ((2 * animals[i] + side) << _DRAW_BITS)
            is_founder = parent[i, side] < 0
            source = pool if is_founder else strands
            switches_per_morgan = _FOUNDER_SWITCHES if is_founder else 1.0
            first_in_pool = _POOL * (-1 - parent[i, side])
            strand = int(2 * _uniform(state))
            morgans = 0.0
            locus = 0
            while locus < loci:
                state += 2
                morgans -= np.log(_uniform(state - 1)) / switches_per_morgan
                row = first_in_pool + int(_POOL * _uniform(state)) if is_founder else 2 * parent[i, side] + strand
                segment_end = min(loci, int(morgans * loci + 0.5))
                while locus < segment_end:
                    word = locus >> 6
                    first_bit = locus & 63
                    count = min(segment_end - locus, 64 - first_bit)
                    mask = -1 if count == 64 else ((1 << count) - 1) << first_bit
                    progeny[i, side, word] |= source[row, word] & mask
                    locus += count
                strand ^= 1
