"""Z V and Z'V straight from packed calls, which may be mapped from disk.

With X the dosages, 0 for a missing call, and M marking the missing calls, Z = (X - (1 - M) 2p') diag(scale).
X goes through the vector loops, and M is a short list.
"""

import numpy as np
from scipy import sparse

from vcest.genomic.lanes import MARKERS, add_tile, dot_tile
from vcest.genomic.markers import Markers
from vcest.genomic.packed import CODES, DOSAGE, count_calls
from vcest.io.genotypes.calls import NO_CALL
from vcest.runtime.arrays import Array, spans
from vcest.runtime.jit import at, kernel
from vcest.runtime.threads import parallel, thread_count

_COLUMNS = 3  # at a time
_WORTH_A_THREAD = 1 << 20  # bytes
_CACHED = 1 << 15  # values of animals that one sweep over the markers keeps in the cache


def _aligned(shape: tuple[int, int]) -> Array:
    """Zeros that begin on a cache line."""
    room = np.zeros(shape[0] * shape[1] + 8)
    return room[-room.ctypes.data // 8 % 8 :][: shape[0] * shape[1]].reshape(shape)


_TABLE = _aligned((256, 4))
_TABLE[:] = np.nan_to_num(DOSAGE)[CODES]


class Products:
    """Under MPI each process multiplies by its own markers, and the results are summed."""

    def __init__(self, markers: Markers) -> None:
        self.total, (self.held, markers) = markers.calls.total, markers.local()
        self.markers, self.n, self.m = markers, markers.animals, len(markers.used)
        self.packed, self.width = markers.calls.packed, markers.calls.packed.shape[1]
        # The first marker fills up the last tile.
        self.starts = np.pad(markers.used, (0, -self.m % MARKERS)).astype(np.int64) * self.width
        self.centre = 2 * markers.frequency[:, None]
        self.missing, fractions = self._missing(), markers.calls.fractions
        self.fractions = None if fractions is None else fractions[markers.used].astype(float)

    def _missing(self) -> sparse.csr_array:
        """M', markers by animals."""
        used = self.markers.used
        starts = np.concatenate([[0], np.cumsum(self.n - count_calls(self.markers.calls)[0][used])])
        animals = np.empty(starts[-1], np.int32)
        parallel(lambda s: _list_missing(self.packed, used[s], starts[s.start :], animals), spans(self.m, 1024))
        starts = starts.astype(np.int32) if starts[-1] < 1 << 31 else starts
        return sparse.csr_array((np.ones(len(animals)), animals, starts), (self.m, self.n))

    def _shares(self) -> list[slice]:
        threads = min(thread_count(), 1 + self.m * self.width // _WORTH_A_THREAD)
        return list(spans(len(self.starts), MARKERS * -(-self.m // (MARKERS * threads))))

    def _sweep(self, share: slice, animals: Array, effects: Array, to_animals: bool) -> None:
        for group in spans(len(animals), _COLUMNS):
            columns = (0,) * (group.stop - group.start)
            arrays = self.packed, self.starts, share.start, share.stop, animals[group], effects[group]
            _sweep(_TABLE, *arrays, columns, np.empty(MARKERS * _COLUMNS), to_animals)

    def to_markers(self, v: Array) -> Array:
        """Z'V."""
        animals, effects = _aligned((v.shape[1], 4 * self.width)), np.zeros((v.shape[1], len(self.starts)))
        animals[:, : self.n] = v.T
        parallel(lambda share: self._sweep(share, animals, effects, False), self._shares())
        called = animals.sum(1) - self.missing @ v
        if self.fractions is not None:
            effects[:, : self.m] += (self.fractions @ v).T
        product = np.zeros((len(self.held), v.shape[1]))
        product[self.held] = (effects[:, : self.m].T - self.centre * called) * self.markers.scale[:, None]
        return self.total(product)

    def to_animals(self, v: Array) -> Array:
        """Z V."""
        v = v[self.held] * self.markers.scale[:, None]
        effects = np.zeros((v.shape[1], len(self.starts)))
        effects[:, : self.m] = v.T

        def part(share: slice) -> Array:
            animals = _aligned((v.shape[1], 4 * self.width))
            self._sweep(share, animals, effects, True)
            return animals[:, : self.n]

        beyond = np.zeros(1) if self.fractions is None else v.T @ self.fractions
        v *= self.centre
        return self.total(self.missing.T @ v - v.sum(0) + sum(parallel(part, self._shares()), beyond).T)


@kernel
def _sweep(
    table: Array,
    packed: Array,
    starts: Array,
    first: int,
    last: int,
    animals: Array,
    effects: Array,
    columns: tuple[int, ...],
    tile: Array,
    to_animals: bool,
) -> None:
    width, stride, reach = packed.shape[1], animals.shape[1], _CACHED // 4 // len(columns)
    for byte in range(0, width, reach):
        count, calls, values = min(reach, width - byte), at(packed, byte), at(animals, 4 * byte)
        for marker in range(first, last, MARKERS):
            if to_animals:
                for c in range(len(columns)):
                    for k in range(MARKERS):
                        tile[c * MARKERS + k] = effects[c, marker + k]
                add_tile(at(table, 0), calls, at(starts, marker), values, stride, columns, count, at(tile, 0))
            else:
                dot_tile(at(table, 0), calls, at(starts, marker), values, stride, columns, count, at(tile, 0))
                for c in range(len(columns)):
                    for k in range(MARKERS):
                        effects[c, marker + k] += tile[c * MARKERS + k]


@kernel
def _list_missing(packed: Array, used: Array, starts: Array, animals: Array) -> None:
    for k in range(len(used)):
        row, found, b = at(packed, used[k] * packed.shape[1]), starts[k], 0
        while found < starts[k + 1]:
            if row[b] & ~(row[b] >> 1) & 0x55:
                for quarter in range(4):
                    if (row[b] >> 2 * quarter) & 3 == NO_CALL and found < starts[k + 1]:
                        animals[found] = 4 * b + quarter
                        found += 1
            b += 1
