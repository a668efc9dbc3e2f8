"""Each animal's calls as two planes of bits, and the sums that population counts give.

A call less one is -1, 0 or 1. Plane 0 marks the homozygotes. Plane 1 marks those of them that are -1,
and also the missing calls, which are otherwise 0.
"""

import numpy as np

from vcest.runtime.arrays import Array, spans
from vcest.runtime.jit import at, kernel, popcount, variable
from vcest.runtime.threads import parallel

_WORDS = 32  # a multiple of what one turn of a vectorised loop takes
_TILE = 32  # animals whose planes stay in the cache together


def bit_planes(packed: Array, markers: Array) -> Array:
    """Animals (rounded up to a multiple of 4) by 2 planes by words of 64 markers."""
    words = -(-len(markers) // (64 * _WORDS)) * _WORDS
    planes = np.zeros((4 * packed.shape[1], 2, words), np.int64)
    as_bytes = planes.view(np.uint8)

    def fill(span: slice) -> None:
        _transpose(packed, markers[span], span.start // 8, as_bytes, np.empty((64, packed.shape[1]), np.int64))

    parallel(fill, spans(len(markers), 512))
    return planes


@kernel
def _transpose(packed: Array, markers: Array, first: int, planes: Array, work: Array) -> None:
    """Eight markers' bytes make an 8 by 8 matrix of bits, whose transpose holds four animals' two bytes."""
    width, eighths = packed.shape[1], (len(markers) + 7) // 8
    for eighth in range(eighths):
        square = at(work, eighth * width)
        for b in range(width):
            square[b] = 0
        for k in range(min(8, len(markers) - 8 * eighth)):
            row = at(packed, markers[8 * eighth + k] * width)
            for b in range(width):
                byte = np.int64(row[b])
                low = byte & 0x55
                square[b] |= ((~(low ^ (byte >> 1)) & 0x55) | low << 1) << 8 * k
        for b in range(width):
            x = square[b]
            t = (x ^ (x >> 7)) & 0x00AA00AA00AA00AA
            x ^= t ^ (t << 7)
            t = (x ^ (x >> 14)) & 0x0000CCCC0000CCCC
            x ^= t ^ (t << 14)
            t = (x ^ (x >> 28)) & 0x00000000F0F0F0F0
            square[b] = x ^ t ^ (t << 28)
    for b in range(width):
        for k in range(8):
            plane = at(planes, (8 * b + k) * planes.shape[2] + first)
            for eighth in range(eighths):
                plane[eighth] = work[eighth, b] >> 8 * k


def cross_products(rows: Array, columns: Array, products: Array) -> Array:
    """X Y' exactly, with X and Y the calls less one and a missing call 0. If they are one, only the lower triangle."""
    tiles = list(spans(len(products), _TILE))[::-1]
    parallel(lambda span: _cross(rows, columns, rows is columns, span.start, span.stop, products), tiles)
    return products


@kernel
def _cross(rows: Array, columns: Array, lower: bool, first: int, last: int, products: Array) -> None:
    """Two animals by two at a time. Shared homozygotes count 1, less 2 for each that is opposed."""
    words, (n, m) = rows.shape[2], products.shape
    for j in range(0, last if lower else m, 2):
        c, c_sign = at(columns, 2 * j * words), at(columns, (2 * j + 1) * words)
        d, d_sign = at(columns, (2 * j + 2) * words), at(columns, (2 * j + 3) * words)
        for i in range(max(first, j) if lower else first, last, 2):
            a, a_sign = at(rows, 2 * i * words), at(rows, (2 * i + 1) * words)
            b, b_sign = at(rows, (2 * i + 2) * words), at(rows, (2 * i + 3) * words)
            ac = ad = bc = bd = ac_opposed = ad_opposed = bc_opposed = bd_opposed = 0
            for w in range(words):
                shared = a[w] & c[w]
                ac += popcount(shared)
                ac_opposed += popcount(shared & (a_sign[w] ^ c_sign[w]))
                shared = a[w] & d[w]
                ad += popcount(shared)
                ad_opposed += popcount(shared & (a_sign[w] ^ d_sign[w]))
                shared = b[w] & c[w]
                bc += popcount(shared)
                bc_opposed += popcount(shared & (b_sign[w] ^ c_sign[w]))
                shared = b[w] & d[w]
                bd += popcount(shared)
                bd_opposed += popcount(shared & (b_sign[w] ^ d_sign[w]))
            products[i, j] = ac - 2 * ac_opposed
            if j + 1 < m and (j < i or not lower):
                products[i, j + 1] = ad - 2 * ad_opposed
            if i + 1 < n:
                products[i + 1, j] = bc - 2 * bc_opposed
                if j + 1 < m:
                    products[i + 1, j + 1] = bd - 2 * bd_opposed


def compare(planes: Array, pairs: Array) -> Array:
    """For each pair of animals: the markers that either lacks, at which they differ, and at which they are opposed."""
    counts = np.empty((len(pairs), 3), np.int64)
    parallel(lambda span: _compare_pairs(planes, pairs[span], counts[span]), spans(len(pairs), 4096))
    return counts


@kernel
def _compare_pairs(planes: Array, pairs: Array, counts: Array) -> None:
    for k in range(len(pairs)):
        found = _compare(planes, pairs[k, 0], pairs[k, 1], planes.shape[2])
        counts[k, 0], counts[k, 1], counts[k, 2] = found


@kernel
def _compare(planes: Array, i: int, j: int, length: int) -> tuple[int, int, int]:
    words = planes.shape[2]
    a, a_sign = at(planes, 2 * i * words), at(planes, (2 * i + 1) * words)
    b, b_sign = at(planes, 2 * j * words), at(planes, (2 * j + 1) * words)
    lacking = differing = opposed = 0
    for w in range(length):
        absent, signs = (a_sign[w] & ~a[w]) | (b_sign[w] & ~b[w]), a_sign[w] ^ b_sign[w]
        lacking += popcount(absent)
        differing += popcount(~absent & ((a[w] ^ b[w]) | signs))
        opposed += popcount(a[w] & b[w] & signs)
    return lacking, differing, opposed


def look_alikes(planes: Array, n: int, most: int) -> Array:
    """Pairs (animal, earlier animal) that differ at ``most`` or fewer of the first 256 markers.

    An animal is paired with its few nearest only, so that many clones do not make a square number of pairs.
    """
    head = np.ascontiguousarray(planes[:n, :, :4].transpose(1, 2, 0))
    found = np.full((n, 4), -1)

    def search(span: slice) -> None:
        _search(head, span.start, span.stop, most, found, np.empty(n, np.int64), np.empty(4, np.int64))

    parallel(search, spans(n, 256))
    animal, slot = np.nonzero(found >= 0)
    return np.column_stack([animal, found[animal, slot]])


@kernel
def _search(head: Array, first: int, last: int, most: int, found: Array, differing: Array, best: Array) -> None:
    n = head.shape[2]
    for i in range(first, last):
        for k in range(len(best)):
            best[k] = most + 1
        for start in range(0, i, 512):
            count, total = min(512, i - start), at(differing, 0)
            for j in range(count):
                total[j] = 0
            for w in range(head.shape[1]):
                b, b_sign = at(head, w * n + start), at(head, (head.shape[1] + w) * n + start)
                a, a_sign = head[0, w, i], head[1, w, i]
                for j in range(count):
                    absent = (a_sign & ~a) | (b_sign[j] & ~b[j])
                    total[j] += popcount(~absent & ((a ^ b[j]) | (a_sign ^ b_sign[j])))
            least = variable(most + 1)
            for j in range(count):
                least = min(least, total[j])
            for j in range(count if least < best[-1] else 0):
                k = len(best)
                while k > 0 and total[j] < best[k - 1]:
                    k -= 1
                    if k + 1 < len(best):
                        best[k + 1], found[i, k + 1] = best[k], found[i, k]
                    best[k], found[i, k] = total[j], start + j
