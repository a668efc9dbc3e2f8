"""Exact inbreeding coefficients by Colleau's indirect method, as in Sargolzaei, Iwaisaki and Colleau (2005).

An animal's F is half the relationship of its parents. A sire's column of A = T D T' takes one pass up
through his ancestors and one pass down through his mates' ancestors. Eight sires share each pass, in
the lanes of a vector. Sires go by generation, so the D of their ancestors is known in time.

The animals of a pass are the set bits of a bitmap, which lists them in order without a sort and
numbers them compactly by counting bits. Only parents take part.
"""

from functools import partial

import numpy as np

from vcest.pedigree.order import generations, with_ancestors
from vcest.runtime.arrays import Array, places
from vcest.runtime.jit import at, kernel, popcount, top_bit, variable
from vcest.runtime.threads import parallel, thread_count

LANES = 8


def mendelian_variances(parent: Array, coefficients: Array) -> Array:
    """D: the variance of each animal about its parents' mean, given all animals' inbreeding."""
    share = np.append(1 + coefficients, 0)
    return 1 - (share[parent[:, 0]] + share[parent[:, 1]]) / 4


def inbreeding(parent: Array, inherited: Array | None = None, variances: Array | None = None) -> Array:
    """F of each animal. ``parent`` (animals by 2) has parents first, and -1 for unknown.

    ``inherited`` is a part of each F that is already known. ``variances`` gives D where it is not NaN.
    """
    n = len(parent)
    coefficients = np.zeros(n) if inherited is None else inherited.copy()
    is_parent = np.zeros(n + 1, bool)
    is_parent[parent.ravel()] = True
    parents = _arranged(parent, np.flatnonzero(is_parent[:-1]))
    # Slot 0 stands for an unknown parent, and has no ancestors and no variance.
    slot = places(parents, n) + 1
    elders = np.concatenate([np.zeros((1, 2), np.int32), slot[parent[parents]]])
    wave = np.append(-1, generations(elders[1:] - 1))

    progeny = np.flatnonzero(np.minimum(parent[:, 0], parent[:, 1]) >= 0)
    sire = slot[parent[progeny, 0]]
    order = _order(sire)
    progeny, sire = progeny[order], sire[order]
    dam = slot[parent[progeny, 1]]
    families = np.append(np.flatnonzero(np.diff(sire, prepend=0)), len(sire))
    family_wave = wave[sire[families[:-1]]]

    found, variance, coefficient = np.zeros(len(progeny)), np.zeros(len(elders)), np.append(-1, coefficients[parents])
    given = np.append(0, np.full(len(parents), np.nan) if variances is None else variances[parents])
    bounds = np.searchsorted(wave, np.arange(wave.max() + 2))
    rooms = [_room(len(elders)) for _ in range(thread_count())]
    for generation in range(wave.max() + 1):
        born = slice(bounds[generation], bounds[generation + 1])
        variance[born] = np.where(np.isnan(given[born]), 0.5 - coefficient[elders[born]].sum(1) / 4, given[born])
        first, last = np.searchsorted(family_wave, [generation, generation + 1])
        threads = min(len(rooms), 1 + (last - first) // (4 * LANES))
        shared = (elders, variance, sire, dam, families[first : last + 1], found, threads)
        parallel(partial(_share, shared, rooms), range(threads))
        done = slice(families[first], families[last])
        coefficient[slot[progeny[done]]] += found[done]
        coefficient[0] = -1
    coefficients[progeny] += found
    return coefficients


def _order(keys: Array) -> Array:
    """A stable argsort of small integers."""
    return np.sort(keys.astype(np.int64) << 32 | np.arange(len(keys))) & 0xFFFFFFFF


def _arranged(parent: Array, parents: Array) -> Array:
    """By generation, and within one the sires and their ancestors first: most passes visit those, so they lie close."""
    sires = np.flatnonzero(np.bincount(parent[:, 0] + 1)[1:])
    return parents[_order(2 * generations(parent)[parents] + ~with_ancestors(parent, sires)[parents])]


def _room(slots: int) -> tuple[Array, ...]:
    """One thread's work space. Only the pages that a pass reaches are ever touched."""
    words = slots // 64 + 1
    bitmaps = np.zeros((2, words), np.int64)
    return *bitmaps, np.empty(words, np.int32), np.empty((slots, 3), np.int32), np.empty((slots, LANES))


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
    live: Array,
    before: Array,
    listed: Array,
    x: Array,
) -> None:
    """Half the relationship of each sire and dam, for this thread's share of the sire families.

    Only the animals marked ``live`` have a row of x; the others are unrelated to all eight sires.
    """
    for first in range(thread * LANES, len(families) - 1, threads * LANES):
        last = min(first + LANES, len(families) - 1)
        highest = variable(0)
        bits[0] = 1
        for k in range(families[first], families[last]):
            bits[sire[k] >> 6] |= 1 << (sire[k] & 63)
            bits[dam[k] >> 6] |= 1 << (dam[k] & 63)
            highest = max(highest, sire[k], dam[k])
        count = _list_ancestors(elders, highest >> 6, bits, before, listed)
        for family in range(first, last):
            x[_enliven(bits, live, before, x, variable(sire[families[family]])), family - first] = 1
        _up_and_down(variance, bits, live, before, listed, count, x)
        for family in range(first, last):
            for k in range(families[family], families[family + 1]):
                found[k] = x[_enliven(bits, live, before, x, variable(dam[k])), family - first] / 2
        for i in range(count):
            bits[listed[i, 0] >> 6] = live[listed[i, 0] >> 6] = 0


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
def _is_live(live: Array, slot: int) -> int:
    return at(live, 0)[slot >> 6] >> (slot & 63) & 1


@kernel
def _enliven(bits: Array, live: Array, before: Array, x: Array, slot: int) -> int:
    """A slot's row of x, which is cleared if it was not yet live."""
    row = at(before, 0)[slot >> 6] + popcount(at(bits, 0)[slot >> 6] & (-2 << (slot & 63)))
    if not _is_live(live, slot):
        at(live, 0)[slot >> 6] |= 1 << (slot & 63)
        for lane in range(LANES):
            at(x, row * LANES)[lane] = 0
    return row


@kernel
def _up_and_down(variance: Array, bits: Array, live: Array, before: Array, listed: Array, count: int, x: Array) -> None:
    """x becomes T D T' x."""
    for i in range(count - 1):
        entry, own = at(listed, 3 * i), at(x, i * LANES)
        if _is_live(live, variable(entry[0])):
            for side in range(1, 3):
                if entry[side]:
                    elder = at(x, _enliven(bits, live, before, x, variable(entry[side])) * LANES)
                    for lane in range(LANES):
                        elder[lane] += own[lane] / 2
            for lane in range(LANES):
                own[lane] *= variance[entry[0]]
    for i in range(count - 2, -1, -1):
        entry, own = at(listed, 3 * i), at(x, i * LANES)
        for side in range(1, 3):
            if _is_live(live, variable(entry[side])):
                _enliven(bits, live, before, x, variable(entry[0]))
                elder = at(x, _enliven(bits, live, before, x, variable(entry[side])) * LANES)
                for lane in range(LANES):
                    own[lane] += elder[lane] / 2
