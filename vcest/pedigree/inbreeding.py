"""Exact inbreeding coefficients by Colleau's indirect method, as in Sargolzaei, Iwaisaki and Colleau (2005).

An animal's F is half the relationship of its parents. A sire's column of A = T D T' takes one pass up
through his ancestors and one pass down through his mates' ancestors. Eight sires share each pass, in
the lanes of a vector. Sires go by generation, so the D of their ancestors is known in time.

The animals of a pass are the set bits of a bitmap, which lists them in order without a sort and
numbers them compactly by counting bits. Only parents take part.
"""

from functools import partial

import numpy as np

from vcest.pedigree.order import generations
from vcest.runtime.arrays import Array, places
from vcest.runtime.jit import at, kernel, popcount, top_bit, variable
from vcest.runtime.threads import parallel, thread_count

LANES = 8


def mendelian_variances(parent: Array, coefficients: Array) -> Array:
    """D: the variance of each animal about its parents' mean, given all animals' inbreeding."""
    share = np.append(1 + coefficients, 0)
    return 1 - (share[parent[:, 0]] + share[parent[:, 1]]) / 4


def inbreeding(parent: Array) -> Array:
    """F of each animal. ``parent`` (animals by 2) has parents first, and -1 for unknown."""
    n = len(parent)
    is_parent = np.zeros(n + 1, bool)
    is_parent[parent.ravel()] = True
    parents = np.flatnonzero(is_parent[:-1])
    # Slot 0 stands for an unknown parent, and has no ancestors and no variance.
    slot = places(parents, n) + 1
    elders = np.concatenate([np.zeros((1, 2), np.int32), slot[parent[parents]]])
    wave = np.append(-1, generations(parent)[parents])

    progeny = np.flatnonzero(np.minimum(parent[:, 0], parent[:, 1]) >= 0)
    sire = slot[parent[progeny, 0]]
    by_wave = np.argsort(wave, kind="stable")
    turn = places(by_wave, len(wave))[sire].astype(np.int64)
    order = np.sort(turn << 32 | np.arange(len(turn))) & 0xFFFFFFFF
    progeny, sire = progeny[order], sire[order]
    dam = slot[parent[progeny, 1]]
    families = np.append(np.flatnonzero(np.diff(sire, prepend=0)), len(sire))
    family_wave = wave[sire[families[:-1]]]

    found, variance, coefficient = np.zeros(len(progeny)), np.zeros(len(elders)), np.zeros(len(elders))
    coefficient[0] = -1
    bounds = np.searchsorted(wave[by_wave], np.arange(wave.max() + 2))
    rooms = [_room(len(elders)) for _ in range(thread_count())]
    for generation in range(wave.max() + 1):
        born = by_wave[bounds[generation] : bounds[generation + 1]]
        variance[born] = 0.5 - coefficient[elders[born]].sum(1) / 4
        first, last = np.searchsorted(family_wave, [generation, generation + 1])
        threads = min(len(rooms), 1 + (last - first) // (4 * LANES))
        shared = (elders, variance, sire, dam, families[first : last + 1], found, threads)
        parallel(partial(_share, shared, rooms), range(threads))
        done = slice(families[first], families[last])
        coefficient[slot[progeny[done]]] = found[done]
        coefficient[0] = -1
    coefficients = np.zeros(n)
    coefficients[progeny] = found
    return coefficients


def _room(slots: int) -> tuple[Array, ...]:
    """One thread's work space. Only the pages that a pass reaches are ever touched."""
    words = slots // 64 + 1
    return (
        np.zeros(words, np.int64),
        np.empty(words, np.int32),
        np.empty((slots, 3), np.int32),
        np.empty((slots, LANES)),
    )


def _share(shared: tuple, rooms: list[tuple[Array, ...]], thread: int) -> None:
    _relate(*shared, thread, *rooms[thread])  # type: ignore[call-arg]


@kernel
def _relate(
    elders: Array,
    variance: Array,
    sire: Array,
    dam: Array,
    families: Array,
    found: Array,
    threads: int,
    thread: int,
    bits: Array,
    before: Array,
    listed: Array,
    x: Array,
) -> None:
    """Half the relationship of each sire and dam, for this thread's share of the sire families."""
    for first in range(thread * LANES, len(families) - 1, threads * LANES):
        last = min(first + LANES, len(families) - 1)
        highest = variable(0)
        bits[0] = 1
        for k in range(families[first], families[last]):
            bits[sire[k] >> 6] |= 1 << (sire[k] & 63)
            bits[dam[k] >> 6] |= 1 << (dam[k] & 63)
            highest = max(highest, sire[k], dam[k])
        count = _list_ancestors(elders, highest >> 6, bits, before, listed)
        for i in range(count):
            listed[i, 1] = _place(bits, before, variable(listed[i, 1]))
            listed[i, 2] = _place(bits, before, variable(listed[i, 2]))
            for lane in range(LANES):
                x[i, lane] = 0
        for family in range(first, last):
            x[_place(bits, before, variable(sire[families[family]])), family - first] = 1
        _up_and_down(variance, listed, count, x)
        for family in range(first, last):
            for k in range(families[family], families[family + 1]):
                found[k] = x[_place(bits, before, variable(dam[k])), family - first] / 2
        for i in range(count):
            bits[listed[i, 0] >> 6] = 0


@kernel
def _list_ancestors(elders: Array, top: int, bits: Array, before: Array, listed: Array) -> int:
    """Close the bitmap under parenthood, and list (slot, sire, dam) from the youngest to slot 0."""
    count, words = 0, at(bits, 0)
    for word in range(top, -1, -1):
        waiting = words[word]
        if waiting == 0:
            continue
        before[word] = count
        while waiting:
            bit = top_bit(waiting)
            slot = 64 * word + bit
            pair, entry = at(elders, 2 * slot), at(listed, 3 * count)
            sire, dam = pair[0], pair[1]
            entry[0], entry[1], entry[2] = slot, sire, dam
            count += 1
            words[sire >> 6] |= 1 << (sire & 63)
            words[dam >> 6] |= 1 << (dam & 63)
            waiting = words[word] & ((1 << bit) - 1)
    return count


@kernel
def _place(bits: Array, before: Array, slot: int) -> int:
    return at(before, 0)[slot >> 6] + popcount(at(bits, 0)[slot >> 6] & (-2 << (slot & 63)))


@kernel
def _up_and_down(variance: Array, listed: Array, count: int, x: Array) -> None:
    """x becomes T D T' x."""
    for i in range(count - 1):
        own, total = at(x, i * LANES), 0.0
        for lane in range(LANES):
            total += own[lane]
        if total > 0:
            sire, dam = at(x, listed[i, 1] * LANES), at(x, listed[i, 2] * LANES)
            scale = variance[listed[i, 0]]
            for lane in range(LANES):
                sire[lane] += own[lane] / 2
                dam[lane] += own[lane] / 2
                own[lane] *= scale
    for lane in range(LANES):
        x[count - 1, lane] = 0
    for i in range(count - 2, -1, -1):
        own, sire, dam = at(x, i * LANES), at(x, listed[i, 1] * LANES), at(x, listed[i, 2] * LANES)
        for lane in range(LANES):
            own[lane] += (sire[lane] + dam[lane]) / 2
