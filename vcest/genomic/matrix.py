"""G = Z Z' from packed calls."""

import numpy as np
from scipy.linalg import blas

from vcest.genomic.markers import Markers
from vcest.genomic.packed import count_missing
from vcest.genomic.planes import bit_planes, cross_products
from vcest.linalg.dense import mirror
from vcest.runtime.arrays import Array, spans
from vcest.runtime.jit import at, kernel, top_bit
from vcest.runtime.threads import parallel

_MOST_MISSING = 0.04  # the share of missing calls past which correcting for them costs more than BLAS
_STRIP = 64


def is_countable(markers: Markers) -> bool:
    return bool(
        len(markers.used) and np.ptp(markers.scale) == 0 and not markers.dominance and markers.calls.fractions is None
    )


def genomic_matrix(markers: Markers, columns: Markers | None = None) -> Array:
    """Among one set of animals, or between two that have the same markers.

    By population counts if all markers have one scale, and otherwise by BLAS on a few markers at a time.
    """
    if markers.calls.own:
        return markers.calls.total(genomic_matrix(markers.local()[1], columns and columns.local()[1]))
    sides = [markers] if columns is None else [markers, columns]
    missing = [count_missing(side.calls, side.used) for side in sides]
    if is_countable(markers) and all(counts.mean() <= _MOST_MISSING * len(markers.used) for counts in missing):
        return _by_counting(*(_Side(side, counts) for side, counts in zip(sides, missing)))
    product = np.zeros((sides[-1].animals, markers.animals), order="F")
    for span in spans(len(markers.used), 1024):
        if columns is None:
            blas.dsyrk(1.0, markers.transposed(span).T, 1.0, product, overwrite_c=True)
        else:
            blas.dgemm(
                1.0,
                columns.transposed(span).T,
                markers.transposed(span).T,
                1.0,
                product,
                trans_b=True,
                overwrite_c=True,
            )
    return mirror(product.T) if columns is None else product.T


class _Side:
    """One set of animals: their bit planes, and the markers that each lacks."""

    def __init__(self, markers: Markers, missing: Array) -> None:
        self.markers, self.n, self.centre = markers, markers.animals, 2 * markers.frequency - 1
        self.planes = bit_planes(markers.calls.packed, markers.used)
        self.starts, self.gaps = np.concatenate([[0], np.cumsum(missing)]), np.empty(missing.sum(), np.int32)
        parallel(lambda s: _list_missing(self.planes, s.start, s.stop, self.starts, self.gaps), spans(self.n, 256))

    def correct(self, product: Array, rows: "_Side") -> Array:
        """Add the rows' S times this side's H', and return this side's r - c'c / 2."""
        shift, calls = np.empty(self.n), (self.markers.calls.packed, self.markers.used, self.centre)

        def strip(span: slice) -> None:
            work = np.empty((len(self.centre), _STRIP), np.int8), np.empty(_STRIP)
            _correct(*calls, rows.starts, rows.gaps, span.start, rows is self, product, shift, *work)

        parallel(strip, spans(self.n, _STRIP))
        return shift - self.centre @ self.centre / 2


def _by_counting(rows: _Side, columns: _Side | None = None) -> Array:
    """With X the calls less one, c = 2p - 1 and S holding c at the missing calls, Z = X - 1c' + S.

    So Z Z' = X X' - r 1' - 1 r' + c'c + S H' + H S', with r = (X + S) c and H = X + S / 2.
    """
    scale = rows.markers.scale[0] ** 2
    if columns is None:
        product = cross_products(rows.planes, rows.planes, np.zeros((rows.n, rows.n)))
        shift = rows.correct(product, rows)
        parallel(lambda span: _finish(product, span.start, span.stop, shift, scale), spans(rows.n, _STRIP))
        return product
    product = cross_products(rows.planes, columns.planes, np.empty((rows.n, columns.n)))
    product -= columns.correct(product, rows)
    product -= rows.correct(product.T, columns)[:, None]
    product *= scale
    return product


@kernel
def _list_missing(planes: Array, first: int, last: int, starts: Array, gaps: Array) -> None:
    for i in range(first, last):
        k = starts[i]
        for w in range(planes.shape[2]):
            absent = planes[i, 1, w] & ~planes[i, 0, w]
            while absent:
                gaps[k] = 64 * w + top_bit(absent)
                absent ^= 1 << top_bit(absent)
                k += 1


@kernel
def _correct(
    packed: Array,
    used: Array,
    centre: Array,
    starts: Array,
    gaps: Array,
    first: int,
    square: bool,
    product: Array,
    shift: Array,
    strip: Array,
    work: Array,
) -> None:
    """For one strip of animals: find their r, and add S H' to their columns, in both triangles."""
    count, total = min(_STRIP, product.shape[1] - first), at(work, 0)
    for j in range(_STRIP):
        total[j] = 0
    for k in range(len(used)):
        row, x, c = at(packed, used[k] * packed.shape[1] + first // 4), at(strip, k * _STRIP), centre[k]
        for b in range((count + 3) // 4):
            for quarter in range(4):
                # The codes 0, 1, 2 and 3 become 1, 2 (missing), 0 and -1.
                x[4 * b + quarter] = 0xFF000201 >> 8 * ((row[b] >> 2 * quarter) & 3)
        for j in range(_STRIP):
            total[j] += c * (c if x[j] == 2 else float(x[j]))
    for j in range(count):
        shift[first + j] = total[j]
    for i in range(len(product)):
        if starts[i] == starts[i + 1]:
            continue
        for j in range(_STRIP):
            total[j] = 0
        for p in range(starts[i], starts[i + 1]):
            x, c = at(strip, gaps[p] * _STRIP), centre[gaps[p]]
            for j in range(_STRIP):
                total[j] += c * (c / 2 if x[j] == 2 else float(x[j]))
        for j in range(count):
            product[i, first + j] += total[j] * (2 if square and i == first + j else 1)


@kernel
def _finish(product: Array, first: int, last: int, shift: Array, scale: float) -> None:
    """Fold the upper triangle's corrections into the lower, centre, scale, and fill both triangles."""
    for start in range(0, last, _STRIP):
        for i in range(first, last):
            for j in range(start, min(start + _STRIP, i + 1)):
                both = product[i, j] + (product[j, i] if j < i else 0.0)
                product[i, j] = product[j, i] = scale * (both - shift[i] - shift[j])
