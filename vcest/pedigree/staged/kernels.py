"""The inner loops of the passes. Values are (rows, rank, lanes), with a column of the equations in each lane.

Progeny do not write to their parents' rows, which other threads may want too. Each thread has an *inbox* with a row
for each parent, and whoever reads a parent's inboxes clears them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from vcest.kernels.jit import kernel, known_when_compiling
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add, add_scaled, load, scaled, store, zeros
from vcest.linalg.stacks import invert_one
from vcest.runtime.arrays import Floats, Indices


class Kernels(NamedTuple):
    inverse: Callable[..., None]
    empty_inboxes: Callable[..., None]
    up: Callable[..., None]
    down: Callable[..., None]


def kernels_for(rows: int, rank: int, lanes: int) -> Kernels:
    return _kernels(lanes, known_when_compiling(rank, rows * lanes))


@cache
def _kernels(lanes: int, known_rank: int) -> Kernels:
    @kernel
    def inverse(
        parent: Indices,
        precision: Floats,
        g0_inverse: Floats,
        x: Floats,
        product: Floats,
        inbox: Floats,
        start: int,
        stop: int,
        work: Floats,
    ) -> None:
        """Each row gets its Mendelian deviation over its variance, and each parent minus half of that."""
        rank = known_rank or x.shape[1]
        size = rank * lanes
        for row in range(start, stop):
            sire = parent[row, 0] * size
            dam = parent[row, 1] * size
            for a in range(0, size, lanes):
                parents = add(load(at(x, sire + a), lanes), load(at(x, dam + a), lanes))
                deviation = add_scaled(load(at(x, row * size + a), lanes), -0.5, parents)
                store(at(work, a), scaled(precision[row], deviation))
            for a in range(rank):
                total = zeros(lanes)
                for b in range(rank):
                    total = add_scaled(total, at(g0_inverse, a * rank)[b], load(at(work, b * lanes), lanes))
                store(at(product, row * size + a * lanes), total)
                to_sire = at(inbox, sire + a * lanes)
                store(to_sire, add_scaled(load(to_sire, lanes), -0.5, total))
                to_dam = at(inbox, dam + a * lanes)
                store(to_dam, add_scaled(load(to_dam, lanes), -0.5, total))

    @kernel
    def empty_inboxes(inboxes: Floats, product: Floats, start: int, stop: int) -> None:
        size = (known_rank or product.shape[1]) * lanes
        for thread in range(len(inboxes)):
            received = at(inboxes, (thread * inboxes.shape[1] + start) * size)
            sums = at(product, start * size)
            for i in range((stop - start) * size):
                sums[i] += received[i]
                received[i] = 0

    @kernel
    def up(
        parent: Indices,
        precision: Floats,
        g0_inverse: Floats,
        pivot_inverses: Floats,
        right: Floats,
        y: Floats,
        inboxes: Floats,
        thread: int,
        start: int,
        stop: int,
        work: Floats,
    ) -> None:
        """From the youngest, solve each row for its right side and what its progeny sent, and tell its parents."""
        rank = known_rank or y.shape[1]
        size = rank * lanes
        parents = inboxes.shape[1]
        for row in range(stop - 1, start - 1, -1):
            for a in range(0, size, lanes):
                total = load(at(right, row * size + a), lanes)
                if row < parents:
                    for other in range(len(inboxes)):
                        received = at(inboxes, (other * parents + row) * size + a)
                        total = add(total, load(received, lanes))
                        store(received, zeros(lanes))
                store(at(work, a), total)
            for a in range(rank):
                total = zeros(lanes)
                weights = at(pivot_inverses, (row * rank + a) * rank)
                for b in range(rank):
                    total = add_scaled(total, weights[b], load(at(work, b * lanes), lanes))
                store(at(y, row * size + a * lanes), total)
            share = precision[row] / 2
            for a in range(rank):
                total = zeros(lanes)
                for b in range(rank):
                    total = add_scaled(total, at(g0_inverse, a * rank)[b], load(at(y, row * size + b * lanes), lanes))
                to_sire = at(inboxes, (thread * parents + parent[row, 0]) * size + a * lanes)
                store(to_sire, add_scaled(load(to_sire, lanes), share, total))
                to_dam = at(inboxes, (thread * parents + parent[row, 1]) * size + a * lanes)
                store(to_dam, add_scaled(load(to_dam, lanes), share, total))

    @kernel
    def down(
        parent: Indices,
        precision: Floats,
        g0_inverse: Floats,
        pivot_inverses: Floats,
        z: Floats,
        start: int,
        stop: int,
        work: Floats,
    ) -> None:
        """From the oldest, each row follows its parents."""
        rank = known_rank or z.shape[1]
        size = rank * lanes
        for row in range(start, stop):
            sire = parent[row, 0] * size
            dam = parent[row, 1] * size
            for a in range(0, size, lanes):
                store(at(work, size + a), add(load(at(z, sire + a), lanes), load(at(z, dam + a), lanes)))
            share = precision[row] / 2
            for a in range(rank):
                total = zeros(lanes)
                for b in range(rank):
                    total = add_scaled(total, at(g0_inverse, a * rank)[b], load(at(work, size + b * lanes), lanes))
                store(at(work, a * lanes), scaled(share, total))
            for a in range(rank):
                total = load(at(z, row * size + a * lanes), lanes)
                weights = at(pivot_inverses, (row * rank + a) * rank)
                for b in range(rank):
                    total = add_scaled(total, weights[b], load(at(work, b * lanes), lanes))
                store(at(z, row * size + a * lanes), total)

    return Kernels(inverse, empty_inboxes, up, down)


@kernel
def absorb(parent: Indices, precision: Floats, g0_inverse: Floats, blocks: Floats, work: Floats) -> None:
    """From the youngest, add to each parent's information what its progeny pass on.

    With B a row's information and P = B + G0^-1 / d its pivot, each parent gains (G0^-1 / d) P^-1 B / 4, and as
    much again for the link to its mate. In this form nothing cancels when B is small. A row with a precision gets P^-1
    in the place of B. One without passes nothing on.
    """
    rank = len(g0_inverse)
    information = work[0]
    solved = work[1]
    for row in range(len(parent) - 1, 0, -1):
        if precision[row] == 0:
            continue
        for a in range(rank):
            for b in range(rank):
                information[a, b] = blocks[row, a, b]
                blocks[row, a, b] += g0_inverse[a, b] * precision[row]
        invert_one(blocks, row)
        for a in range(rank):
            for b in range(rank):
                total = 0.0
                for k in range(rank):
                    total += blocks[row, a, k] * information[k, b]
                solved[a, b] = total
        has_both = parent[row, 0] > 0 and parent[row, 1] > 0
        share = (0.5 if has_both else 0.25) * precision[row]
        for a in range(rank):
            for b in range(rank):
                total = 0.0
                for k in range(rank):
                    total += g0_inverse[a, k] * solved[k, b]
                blocks[parent[row, 0], a, b] += share * total
                blocks[parent[row, 1], a, b] += share * total
