"""Passes over a pedigree, in place.

``parent`` is animals by (sire, dam), with parents first and -1 for unknown. ``x`` is levels by columns.
"""

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add_scaled, load, store
from vcest.runtime.arrays import Floats, Indices, Mask

_LANES = 4


@kernel
def pass_up(parent: Indices, x: Floats) -> None:
    """x becomes T' x: from the youngest, each animal gives half its value to each parent."""
    columns = x.shape[1]
    in_vectors = columns - columns % _LANES
    for animal in range(len(parent) - 1, -1, -1):
        for side in range(2):
            if parent[animal, side] >= 0:
                source = animal * columns
                target = parent[animal, side] * columns
                for c in range(0, in_vectors, _LANES):
                    total = add_scaled(load(at(x, target + c), _LANES), 0.5, load(at(x, source + c), _LANES))
                    store(at(x, target + c), total)
                for c in range(in_vectors, columns):
                    at(x, target)[c] += at(x, source)[c] / 2


@kernel
def pass_down(parent: Indices, x: Floats, share: float) -> None:
    """From the oldest, each animal receives a share of each parent's value. With a half, x becomes T x."""
    columns = x.shape[1]
    in_vectors = columns - columns % _LANES
    for animal in range(len(parent)):
        for side in range(2):
            if parent[animal, side] >= 0:
                source = parent[animal, side] * columns
                target = animal * columns
                for c in range(0, in_vectors, _LANES):
                    total = add_scaled(load(at(x, target + c), _LANES), share, load(at(x, source + c), _LANES))
                    store(at(x, target + c), total)
                for c in range(in_vectors, columns):
                    at(x, target)[c] += share * at(x, source)[c]


@kernel
def add_inverse(parent: Indices, mendelian_variance: Floats, x: Floats, product: Floats) -> None:
    """Add A^-1 x to ``product``.

    Each animal's Mendelian deviation over its variance goes to the animal, and minus half of it to each parent.
    """
    columns = x.shape[1]
    values = at(x, 0)
    sums = at(product, 0)
    for animal in range(len(parent)):
        sire = parent[animal, 0]
        dam = parent[animal, 1]
        precision = 1 / mendelian_variance[animal]
        # An unknown parent takes the animal's own row with a share of zero, which keeps branches out of the loop.
        sire_share = 0.5 * (sire >= 0)
        dam_share = 0.5 * (dam >= 0)
        animal_row = animal * columns
        sire_row = (sire if sire >= 0 else animal) * columns
        dam_row = (dam if dam >= 0 else animal) * columns
        for c in range(columns):
            deviation = values[animal_row + c] - sire_share * values[sire_row + c] - dam_share * values[dam_row + c]
            weighted = precision * deviation
            sums[animal_row + c] += weighted
            sums[sire_row + c] -= sire_share * weighted
            sums[dam_row + c] -= dam_share * weighted


@kernel
def mark_ancestors(parent: Indices, is_marked: Mask) -> None:
    """From the youngest, each marked animal marks its parents."""
    for animal in range(len(parent) - 1, -1, -1):
        if not is_marked[animal]:
            continue
        for side in range(2):
            if parent[animal, side] >= 0:
                is_marked[parent[animal, side]] = True
