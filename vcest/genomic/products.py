"""Z V and Z'V straight from packed calls, which may be mapped from disk.

With X the dosages, 0 for a missing call, and M marking the missing calls, Z = (X - (1 - M) 2p') diag(scale).
X goes through the vector loops of ``lanes``, and M is a sparse matrix.
"""

import numpy as np
from scipy import sparse

from vcest.genomic.lanes import MARKERS, add_tile, dot_tile
from vcest.genomic.markers import Markers
from vcest.genomic.packed import CODES, DOSAGE, LOW_BITS, count_calls
from vcest.io.genotypes.calls import NO_CALL
from vcest.runtime.arrays import Bytes, Floats, Indices, spans
from vcest.runtime.jit import at, kernel
from vcest.runtime.threads import parallel, thread_count

_COLUMNS = 3  # of V at a time
_BYTES_WORTH_A_THREAD = 1 << 20
_CACHED_VALUES = 1 << 15  # of animals, which one sweep over the markers keeps in the cache
_DOUBLES_IN_A_CACHE_LINE = 8


def _aligned_zeros(shape: tuple[int, int]) -> Floats:
    """Zeros that begin on a cache line."""
    size = shape[0] * shape[1]
    padded = np.zeros(size + _DOUBLES_IN_A_CACHE_LINE)
    start = -padded.ctypes.data // padded.itemsize % _DOUBLES_IN_A_CACHE_LINE
    return padded[start : start + size].reshape(shape)


_DOSAGES_OF_BYTE = _aligned_zeros((256, 4))
_DOSAGES_OF_BYTE[:] = np.nan_to_num(DOSAGE)[CODES]


class Products:
    """Products with Z (animals by markers). Under MPI each process takes its markers, and the results are summed."""

    def __init__(self, markers: Markers) -> None:
        self._total = markers.calls.total
        self._held, local = markers.local()
        self._animals = local.animals
        self._markers = len(local.used)
        self._packed = local.calls.packed
        self._width = self._packed.shape[1]
        self._scale = local.scale[:, None]
        self._centre = 2 * local.frequency[:, None]
        # Where each marker's row begins. The file's first marker fills up the last tile.
        self._row_starts = np.pad(local.used, (0, -self._markers % MARKERS)).astype(np.int64) * self._width
        self._missing = _missing_calls(local)
        fractions = local.calls.fractions
        self._fractions = None if fractions is None else fractions[local.used].astype(float)

    def zt_times(self, v: Floats) -> Floats:
        """Z'V, as markers by columns, for V of animals by columns."""
        columns = v.shape[1]
        by_animal = _aligned_zeros((columns, 4 * self._width))
        by_animal[:, : self._animals] = v.T
        by_marker = np.zeros((columns, len(self._row_starts)))
        parallel(lambda share: self._sweep(share, by_animal, by_marker, False), self._thread_shares())
        dosage_products = by_marker[:, : self._markers].T
        if self._fractions is not None:
            dosage_products += self._fractions @ v
        sums_of_called = by_animal.sum(1) - self._missing @ v
        product = np.zeros((len(self._held), columns))
        product[self._held] = (dosage_products - self._centre * sums_of_called) * self._scale
        return self._total(product)

    def z_times(self, v: Floats) -> Floats:
        """Z V, as animals by columns, for V of markers by columns."""
        columns = v.shape[1]
        scaled = v[self._held] * self._scale
        by_marker = np.zeros((columns, len(self._row_starts)))
        by_marker[:, : self._markers] = scaled.T

        def multiply(share: slice) -> Floats:
            by_animal = _aligned_zeros((columns, 4 * self._width))
            self._sweep(share, by_animal, by_marker, True)
            return by_animal[:, : self._animals]

        of_fractions = np.zeros(1) if self._fractions is None else scaled.T @ self._fractions
        dosage_products = sum(parallel(multiply, self._thread_shares()), of_fractions).T
        centring = scaled * self._centre
        return self._total(self._missing.T @ centring - centring.sum(0) + dosage_products)

    def _thread_shares(self) -> list[slice]:
        """Runs of whole tiles of markers."""
        threads = min(thread_count(), 1 + self._markers * self._width // _BYTES_WORTH_A_THREAD)
        tiles_each = -(-self._markers // (MARKERS * threads))
        return list(spans(len(self._row_starts), MARKERS * tiles_each))

    def _sweep(self, share: slice, by_animal: Floats, by_marker: Floats, to_animals: bool) -> None:
        """Add X times ``by_marker`` to ``by_animal``, or the transpose. Both have a row for each column of V."""
        for group in spans(len(by_animal), _COLUMNS):
            # The kernel is compiled for each length of this tuple.
            columns = (0,) * (group.stop - group.start)
            tile = np.empty(MARKERS * _COLUMNS)
            _sweep(
                _DOSAGES_OF_BYTE,
                self._packed,
                self._row_starts,
                share.start,
                share.stop,
                by_animal[group],
                by_marker[group],
                columns,
                tile,
                to_animals,
            )


def _missing_calls(markers: Markers) -> sparse.csr_array:
    """M', markers by animals."""
    used = markers.used
    called, _ = count_calls(markers.calls)
    starts = np.concatenate([[0], np.cumsum(markers.animals - called[used])])
    animals = np.empty(starts[-1], np.int32)

    def fill(span: slice) -> None:
        _list_missing(markers.calls.packed, used[span], starts[span.start :], animals)

    parallel(fill, spans(len(used), 1024))
    row_starts = starts.astype(np.int32) if starts[-1] < 1 << 31 else starts
    return sparse.csr_array((np.ones(len(animals)), animals, row_starts), (len(used), markers.animals))


@kernel
def _sweep(
    table: Floats,
    packed: Bytes,
    row_starts: Indices,
    first: int,
    last: int,
    by_animal: Floats,
    by_marker: Floats,
    columns: tuple[int, ...],
    tile: Floats,
    to_animals: bool,
) -> None:
    width = packed.shape[1]
    stride = by_animal.shape[1]
    cached_bytes = _CACHED_VALUES // 4 // len(columns)
    for byte in range(0, width, cached_bytes):
        count = min(cached_bytes, width - byte)
        calls = at(packed, byte)
        values = at(by_animal, 4 * byte)
        for marker in range(first, last, MARKERS):
            if to_animals:
                for c in range(len(columns)):
                    for k in range(MARKERS):
                        tile[c * MARKERS + k] = by_marker[c, marker + k]
                add_tile(at(table, 0), calls, at(row_starts, marker), values, stride, columns, count, at(tile, 0))
            else:
                dot_tile(at(table, 0), calls, at(row_starts, marker), values, stride, columns, count, at(tile, 0))
                for c in range(len(columns)):
                    for k in range(MARKERS):
                        by_marker[c, marker + k] += tile[c * MARKERS + k]


@kernel
def _list_missing(packed: Bytes, used: Indices, starts: Indices, animals: Indices) -> None:
    for k in range(len(used)):
        row = at(packed, used[k] * packed.shape[1])
        place = starts[k]
        b = 0
        while place < starts[k + 1]:
            if row[b] & ~(row[b] >> 1) & LOW_BITS:
                for quarter in range(4):
                    if (row[b] >> 2 * quarter) & 3 == NO_CALL and place < starts[k + 1]:
                        animals[place] = 4 * b + quarter
                        place += 1
            b += 1
