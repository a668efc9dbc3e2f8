"""A^-1 x G0^-1 as a product, and an incomplete factor of the animal equations Z'R^-1 Z + A^-1 x G0^-1.

The factor eliminates the animals from the youngest. Each leaves its parents what its own records and descendants say of
them, and a link between sire and dam. That link is moved onto their diagonals, which is exact where the two change
alike. Dropping it would let such changes overshoot, more with every generation. The factor has the pedigree's own
pattern, and a solve with it is one pass up and one pass down. Values are (rows, rank, lanes).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vcest.pedigree.staged.kernels import absorb, kernels_for
from vcest.pedigree.staged.numbering import StagedPedigree
from vcest.runtime.arrays import Floats, aligned_zeros
from vcest.runtime.threads import parallel, shares

_LEAST_SHARE = 20_000  # multiplications of vectors that are worth a thread
_MOST_INBOXES = 8  # each takes memory for all the parents, and has to be read


@dataclass(frozen=True)
class Factor:
    """``pivot_inverses`` has a matrix for each row. Where that is zero, the row is held at zero."""

    g0_inverse: Floats
    pivot_inverses: Floats


def absorb_progeny(pedigree: StagedPedigree, precision: Floats, g0_inverse: Floats, blocks: Floats) -> None:
    """Turn each row's information, in ``blocks``, into the inverse of its pivot.

    A row whose ``precision`` is zero, such as a UPG's, is left with all the information that has reached it.
    """
    absorb(pedigree.parent, precision, np.ascontiguousarray(g0_inverse), blocks, np.empty((2, *g0_inverse.shape)))
    blocks[0] = 0


class Passes:
    """The passes over one pedigree for values of one shape, with the memory that they need."""

    def __init__(self, pedigree: StagedPedigree, rank: int, lanes: int) -> None:
        self._pedigree = pedigree
        self._least = 1 + _LEAST_SHARE // ((rank**2 + 3) * (1 + lanes // 2))
        self._runs = self._runs_of_stages()
        self._all_rows = self._cut(1, pedigree.size)
        threads = len(self._all_rows)
        self._inboxes = aligned_zeros((threads, pedigree.parent_rows, rank, lanes))
        self._work = [aligned_zeros((2 * rank + 8, lanes)) for _ in range(threads)]
        self._kernels = kernels_for(len(pedigree.row_of), rank, lanes)

    def _cut(self, start: int, stop: int) -> list[tuple[int, int]]:
        cuts = shares(stop - start, self._least, _MOST_INBOXES)
        return [(start + cut.start, start + cut.stop) for cut in cuts]

    def _runs_of_stages(self) -> list[list[tuple[int, int]]]:
        """Each large stage in a piece for each thread, and the stages between those joined into one piece."""
        runs: list[list[tuple[int, int]]] = []
        for stage in self._pedigree.stages:
            pieces = self._cut(*stage)
            if len(pieces) == 1 and runs and len(runs[-1]) == 1:
                pieces = [(runs.pop()[0][0], stage.stop)]
            runs.append(pieces)
        return runs

    def _share(self, pieces: list[tuple[int, int]], work: Callable[[int, int, int], None]) -> None:
        parallel(lambda thread: work(thread, *pieces[thread]), range(len(pieces)))

    def multiply_inverse(self, g0_inverse: Floats, x: Floats, product: Floats) -> None:
        """``product`` becomes (A^-1 x G0^-1) x, with the metafounders as if they were independent."""
        pedigree = self._pedigree

        def multiply(thread: int, start: int, stop: int) -> None:
            inbox = self._inboxes[thread]
            work = self._work[thread]
            self._kernels.inverse(pedigree.parent, pedigree.precision, g0_inverse, x, product, inbox, start, stop, work)

        def collect(thread: int, start: int, stop: int) -> None:
            self._kernels.empty_inboxes(self._inboxes, product, start, stop)

        self._share(self._all_rows, multiply)
        self._share(self._cut(0, pedigree.parent_rows), collect)
        product[0] = 0

    def up(self, factor: Factor, right: Floats, y: Floats) -> None:
        """The first half of a solve, from ``right`` to y. They may be one array."""
        arrays = (self._pedigree.parent, self._pedigree.precision, factor.g0_inverse, factor.pivot_inverses)

        def solve(thread: int, start: int, stop: int) -> None:
            self._kernels.up(*arrays, right, y, self._inboxes, thread, start, stop, self._work[thread])

        for pieces in reversed(self._runs):
            self._share(pieces, solve)
        y[0] = 0

    def down(self, factor: Factor, y: Floats) -> None:
        """The second half, in place."""
        arrays = (self._pedigree.parent, self._pedigree.precision, factor.g0_inverse, factor.pivot_inverses)

        def follow(thread: int, start: int, stop: int) -> None:
            self._kernels.down(*arrays, y, start, stop, self._work[thread])

        for pieces in self._runs:
            self._share(pieces, follow)

    def solve(self, factor: Factor, right: Floats, z: Floats) -> None:
        self.up(factor, right, z)
        self.down(factor, z)
