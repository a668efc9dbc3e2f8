"""Counting, choosing and unpacking calls that are held at 2 bits, a row to a marker."""

from dataclasses import replace

import numpy as np

from vcest.io.genotypes.calls import NO_CALL, NONE, ONE, TWO, Calls, bytes_for
from vcest.kernels.jit import kernel, popcount
from vcest.kernels.pointers import at
from vcest.runtime import ranks
from vcest.runtime.arrays import Array, Bytes, Floats, Indices, spans
from vcest.runtime.threads import parallel

DOSAGE = np.zeros(4)
"""The copies of the counted allele for each of the four codes, and NaN for no call."""
DOSAGE[[TWO, ONE, NONE, NO_CALL]] = 2, 1, 0, np.nan

CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3
"""The four codes in each byte."""

LOW_BITS = 0b01010101
"""The lower bit of each of a byte's four codes."""

_BYTES_IN_CACHE = 1024  # whose animals' sums fit the first cache


def count_calls(calls: Calls) -> tuple[Indices, Array]:
    """For each marker, the number of animals that are called, and their copies of the counted allele."""
    if calls.share:
        parts = ranks.gathered(count_calls(calls.local()))
        return np.concatenate([called for called, _ in parts]), np.concatenate([copies for _, copies in parts])
    animals = len(calls.ids)
    counts = np.empty((len(calls.packed), 2), np.int64)
    parallel(lambda span: _count(calls.packed[span], animals, counts[span]), spans(len(counts), 2048))
    missing, other_alleles = counts.T
    called = animals - missing
    copies = 2 * called - other_alleles
    if calls.fractions is not None:
        copies = copies + calls.fractions.sum(1, float)
    return called, copies


@kernel
def _count(packed: Bytes, animals: int, counts: Indices) -> None:
    """For each marker, its missing calls and the copies of the allele that is not counted."""
    last_byte_mask = (1 << 2 * (animals & 3)) - 1
    for marker in range(len(packed)):
        row = at(packed, marker * packed.shape[1])
        missing = 0
        other_alleles = 0
        for b in range(packed.shape[1]):
            byte = np.int64(row[b]) & (255 if b < animals >> 2 else last_byte_mask)
            low = byte & LOW_BITS
            high = (byte >> 1) & LOW_BITS
            missing += popcount(low & ~high)
            other_alleles += popcount(high | (high & low) << 1)
        counts[marker, 0] = missing
        counts[marker, 1] = other_alleles


def count_missing(calls: Calls, markers: Indices) -> Indices:
    """For each animal, its missing calls among these markers."""
    if calls.share:
        _, rows = calls.local_rows(markers)
        return calls.total(count_missing(calls.local(), rows))
    shape = (4, calls.packed.shape[1])

    def count(span: slice) -> Indices:
        counts = np.zeros(shape, np.int32)
        _count_missing(calls.packed, markers[span], counts)
        return counts

    total = sum(parallel(count, spans(len(markers), 8192)), np.zeros(shape, np.int64))
    return in_animal_order(total, len(calls.ids))


def in_animal_order(by_quarter: Array, animals: int) -> Array:
    """Kernels keep a row for each quarter of a byte, so that their loops vectorise. This interleaves the four."""
    return by_quarter.T.ravel()[:animals]


@kernel
def _count_missing(packed: Bytes, markers: Indices, counts: Indices) -> None:
    width = packed.shape[1]
    for marker in markers:
        row = at(packed, marker * width)
        for quarter in range(4):
            total = at(counts, quarter * width)
            for b in range(width):
                total[b] += (row[b] >> 2 * quarter) & 3 == NO_CALL


def sum_coded(calls: Calls, markers: Indices, coding: Floats) -> Floats:
    """For each animal, the sum over these markers of ``coding[k, code]``, where k is the place in ``markers``."""
    shape = (4, calls.packed.shape[1])

    def add_up(span: slice) -> Floats:
        sums = np.zeros(shape)
        _sum_coded(calls.packed, markers[span], coding[span], sums)
        return sums

    total = sum(parallel(add_up, spans(len(markers), 4096)), np.zeros(shape))
    return in_animal_order(total, len(calls.ids))


@kernel
def _sum_coded(packed: Bytes, markers: Indices, coding: Floats, sums: Floats) -> None:
    """The value is chosen by the code's two bits, which vectorises where a look-up would not."""
    width = packed.shape[1]
    for start in range(0, width, _BYTES_IN_CACHE):
        for k in range(len(markers)):
            row = at(packed, markers[k] * width + start)
            if_two = coding[k, TWO]
            if_missing = coding[k, NO_CALL]
            if_one = coding[k, ONE]
            if_none = coding[k, NONE]
            for quarter in range(4):
                total = at(sums, quarter * width + start)
                low_bit = 1 << 2 * quarter
                high_bit = 2 << 2 * quarter
                for b in range(min(_BYTES_IN_CACHE, width - start)):
                    with_high_bit = if_none if row[b] & low_bit else if_one
                    without_high_bit = if_missing if row[b] & low_bit else if_two
                    total[b] += with_high_bit if row[b] & high_bit else without_high_bit


def choose_animals(calls: Calls, animals: Indices) -> Calls:
    """The calls of these animals, in this order."""
    packed = np.zeros((len(calls.packed), bytes_for(len(animals))), np.uint8)
    parallel(lambda span: _choose(calls.packed[span], animals, packed[span]), spans(len(packed), 2048))
    return replace(
        calls,
        ids=calls.ids.take(animals),
        packed=packed,
        families=None if calls.families is None else calls.families.take(animals),
        fractions=None if calls.fractions is None else calls.fractions[:, animals],
    )


@kernel
def _choose(source: Bytes, animals: Indices, packed: Bytes) -> None:
    for marker in range(len(source)):
        old = at(source, marker * source.shape[1])
        new = at(packed, marker * packed.shape[1])
        for i in range(len(animals)):
            code = (old[animals[i] >> 2] >> 2 * (animals[i] & 3)) & 3
            new[i >> 2] |= code << 2 * (i & 3)


def gather_rows(calls: Calls, markers: Indices) -> tuple[Bytes, Indices]:
    """Packed calls that hold all these markers, and their rows there. Under MPI each process gets a copy."""
    if not calls.share:
        return calls.packed, markers
    held, rows = calls.local_rows(markers)
    packed = np.zeros((len(markers), calls.packed.shape[1]), np.uint8)
    packed[held] = calls.packed[rows]
    return calls.total(packed), np.arange(len(markers))


def unpack(packed: Bytes, markers: Indices, coding: Floats, n: int) -> Floats:
    """Markers by the first n animals, where ``coding[k, code]`` is the value of a code at ``markers[k]``."""
    values = np.empty((len(markers), n))
    parallel(lambda span: _unpack(packed, markers[span], coding[span], values[span]), spans(len(markers), 128))
    return values


@kernel
def _unpack(packed: Bytes, markers: Indices, coding: Floats, values: Floats) -> None:
    for k in range(len(markers)):
        row = at(packed, markers[k] * packed.shape[1])
        value_of_code = at(coding, 4 * k)
        unpacked = at(values, k * values.shape[1])
        for i in range(values.shape[1]):
            unpacked[i] = value_of_code[(row[i >> 2] >> 2 * (i & 3)) & 3]
