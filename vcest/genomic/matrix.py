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
    return bool(np.ptp(markers.scale) == 0 and not markers.dominance)


def genomic_matrix(markers: Markers) -> Array:
    """By population counts if all markers have one scale, and otherwise by BLAS on a few markers at a time."""
    missing = count_missing(markers.calls, markers.used)
    if is_countable(markers) and missing.mean() <= _MOST_MISSING * len(markers.used):
        return _by_counting(markers, missing)
    product = np.zeros((markers.animals,) * 2, order="F")
    for span in spans(len(markers.used), 1024):
        blas.dsyrk(1.0, markers.transposed(span).T, 1.0, product, overwrite_c=True)
    return mirror(product.T)


def _by_counting(markers: Markers, missing: Array) -> Array:
    """With X the calls less one, c = 2p - 1 and S holding c at the missing calls, Z = X - 1c' + S.

    So Z Z' = X X' - r 1' - 1 r' + c'c + S H' + H S', with r = (X + S) c and H = X + S / 2.
    """
    n, centre = markers.animals, 2 * markers.frequency - 1
    planes = bit_planes(markers.calls.packed, markers.used)
    product, shift = cross_products(planes, n), np.empty(n)
    starts, gaps = np.concatenate([[0], np.cumsum(missing)]), np.empty(missing.sum(), np.int32)
    parallel(lambda span: _list_missing(planes, span.start, span.stop, starts, gaps), spans(n, 256))

    def correct(span: slice) -> None:
        strip = np.empty((len(centre), _STRIP), np.int8)
        _correct(
            markers.calls.packed,
            markers.used,
            centre,
            starts,
            gaps,
            span.start,
            strip,
            product,
            shift,
            np.empty(_STRIP),
        )

    parallel(correct, spans(n, _STRIP))
    shift -= centre @ centre / 2
    parallel(lambda span: _finish(product, span.start, span.stop, shift, markers.scale[0] ** 2), spans(n, _STRIP))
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
    strip: Array,
    product: Array,
    shift: Array,
    work: Array,
) -> None:
    """For one strip of animals: find their r, and add S H' to their columns, in both triangles."""
    count, total = min(_STRIP, len(product) - first), at(work, 0)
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
            product[i, first + j] += total[j] * (2 if i == first + j else 1)


@kernel
def _finish(product: Array, first: int, last: int, shift: Array, scale: float) -> None:
    """Fold the upper triangle's corrections into the lower, centre, scale, and fill both triangles."""
    for start in range(0, last, _STRIP):
        for i in range(first, last):
            for j in range(start, min(start + _STRIP, i + 1)):
                both = product[i, j] + (product[j, i] if j < i else 0.0)
                product[i, j] = product[j, i] = scale * (both - shift[i] - shift[j])
