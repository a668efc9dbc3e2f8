"""Passes over a pedigree. ``parent`` has a row for each animal, parents first; x has a row for each level."""

from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel


@kernel
def pass_up(parent: Array, x: Array) -> None:
    """x becomes T' x: from the youngest, each animal gives half its value to each parent."""
    v = x.shape[1]
    for animal in range(len(parent) - 1, -1, -1):
        own = at(x, animal * v)
        for side in range(2):
            if parent[animal, side] >= 0:
                elder = at(x, parent[animal, side] * v)
                for c in range(v):
                    elder[c] += own[c] / 2


@kernel
def pass_down(parent: Array, x: Array, share: float) -> None:
    """From the oldest, each animal receives a share of each parent's value. With a half, x becomes T x."""
    v = x.shape[1]
    for animal in range(len(parent)):
        own = at(x, animal * v)
        for side in range(2):
            if parent[animal, side] >= 0:
                elder = at(x, parent[animal, side] * v)
                for c in range(v):
                    own[c] += share * elder[c]


@kernel
def add_inverse(parent: Array, variance: Array, x: Array, product: Array) -> None:
    """Add A^-1 x: each animal's Mendelian deviation over its variance, to it and less half to each parent."""
    v = x.shape[1]
    for animal in range(len(parent)):
        sire, dam, weight = parent[animal, 0], parent[animal, 1], 1 / variance[animal]
        # An unknown parent takes the animal's own place, with no share.
        from_sire, from_dam = 0.5 * (sire >= 0), 0.5 * (dam >= 0)
        sire, dam = (sire if sire >= 0 else animal) * v, (dam if dam >= 0 else animal) * v
        given, into = at(x, 0), at(product, 0)
        for c in range(v):
            term = weight * (given[animal * v + c] - from_sire * given[sire + c] - from_dam * given[dam + c])
            into[animal * v + c] += term
            into[sire + c] -= from_sire * term
            into[dam + c] -= from_dam * term
