"""Counting, choosing and unpacking calls that are held at 2 bits, a row to a marker."""

from dataclasses import replace

import numpy as np

from vcest.io.genotypes.calls import NO_CALL, NONE, ONE, TWO, Calls
from vcest.runtime import ranks
from vcest.runtime.arrays import Array, spans
from vcest.runtime.jit import at, kernel, popcount
from vcest.runtime.threads import parallel

DOSAGE = np.zeros(4)
DOSAGE[[TWO, ONE, NONE, NO_CALL]] = 2, 1, 0, np.nan
CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
"""The four codes in each byte."""


def count_calls(calls: Calls) -> tuple[Array, Array]:
    """For each marker, the animals called and their copies of the counted allele."""
    if calls.own:
        parts = ranks.gathered(count_calls(calls.local(np.empty(0, int))[1]))
        return np.concatenate([called for called, _ in parts]), np.concatenate([copies for _, copies in parts])
    counts, n = np.empty((len(calls.packed), 2), np.int64), len(calls.ids)
    parallel(lambda span: _count(calls.packed[span], n, counts[span]), spans(len(counts), 2048))
    missing, others = counts.T
    return n - missing, 2 * (n - missing) - others + (0 if calls.fractions is None else calls.fractions.sum(1, float))


@kernel
def _count(packed: Array, n: int, counts: Array) -> None:
    for marker in range(len(packed)):
        row, missing, others = at(packed, marker * packed.shape[1]), 0, 0
        for b in range(packed.shape[1]):
            byte = np.int64(row[b]) & (255 if b < n >> 2 else (1 << 2 * (n & 3)) - 1)
            low, high = byte & 0x55, (byte >> 1) & 0x55
            missing += popcount(low & ~high)
            others += popcount(high | (high & low) << 1)
        counts[marker, 0], counts[marker, 1] = missing, others


def count_missing(calls: Calls, markers: Array) -> Array:
    """For each animal, its missing calls among these markers."""
    if calls.own:
        return calls.total(count_missing(*calls.local(markers)[1:]))

    def part(span: slice) -> Array:
        counts = np.zeros((4, calls.packed.shape[1]), np.int32)
        _count_missing(calls.packed, markers[span], counts)
        return counts

    total = sum(parallel(part, spans(len(markers), 8192)), np.zeros((4, calls.packed.shape[1]), np.int64))
    return total.T.ravel()[: len(calls.ids)]


@kernel
def _count_missing(packed: Array, markers: Array, counts: Array) -> None:
    width = packed.shape[1]
    for marker in markers:
        row = at(packed, marker * width)
        for quarter in range(4):
            total = at(counts, quarter * width)
            for b in range(width):
                total[b] += (row[b] >> 2 * quarter) & 3 == NO_CALL


def sum_coded(calls: Calls, markers: Array, coding: Array) -> Array:
    """For each animal, the sum over these markers of ``coding[k, code]``."""

    def part(span: slice) -> Array:
        sums = np.zeros((4, calls.packed.shape[1]))
        _sum_coded(calls.packed, markers[span], coding[span], sums)
        return sums

    return sum(parallel(part, spans(len(markers), 4096)), np.zeros((4, calls.packed.shape[1]))).T.ravel()[
        : len(calls.ids)
    ]


@kernel
def _sum_coded(packed: Array, markers: Array, coding: Array, sums: Array) -> None:
    width = packed.shape[1]
    for start in range(0, width, 1024):
        for k in range(len(markers)):
            row = at(packed, markers[k] * width + start)
            zero, one, two, three = coding[k, 0], coding[k, 1], coding[k, 2], coding[k, 3]
            for quarter in range(4):
                total, low, high = at(sums, quarter * width + start), 1 << 2 * quarter, 2 << 2 * quarter
                for b in range(min(1024, width - start)):
                    total[b] += (three if row[b] & low else two) if row[b] & high else (one if row[b] & low else zero)


def choose_animals(calls: Calls, animals: Array) -> Calls:
    packed = np.zeros((len(calls.packed), -(-len(animals) // 4)), np.uint8)
    parallel(lambda span: _choose(calls.packed[span], animals, packed[span]), spans(len(packed), 2048))
    return replace(
        calls,
        ids=calls.ids.take(animals),
        packed=packed,
        families=None if calls.families is None else calls.families.take(animals),
        fractions=None if calls.fractions is None else calls.fractions[:, animals],
    )


@kernel
def _choose(source: Array, animals: Array, packed: Array) -> None:
    for marker in range(len(source)):
        old, new = at(source, marker * source.shape[1]), at(packed, marker * packed.shape[1])
        for i in range(len(animals)):
            new[i >> 2] |= ((old[animals[i] >> 2] >> 2 * (animals[i] & 3)) & 3) << 2 * (i & 3)


def unpack(packed: Array, markers: Array, coding: Array, n: int) -> Array:
    """Markers by the first n animals, where ``coding[k, code]`` is the value of a code at ``markers[k]``."""
    values = np.empty((len(markers), n))
    parallel(lambda span: _unpack(packed, markers[span], coding[span], values[span]), spans(len(markers), 128))
    return values


@kernel
def _unpack(packed: Array, markers: Array, coding: Array, values: Array) -> None:
    for k in range(len(markers)):
        row, code, value = (
            at(packed, markers[k] * packed.shape[1]),
            at(coding, 4 * k),
            at(values, k * values.shape[1]),
        )
        for i in range(values.shape[1]):
            value[i] = code[(row[i >> 2] >> 2 * (i & 3)) & 3]
