"""The missing calls as a sparse matrix of ones, M, for the correction that the products need."""

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.packed import count_calls
from vcest.io.genotypes.calls import NO_CALL
from vcest.kernels.jit import kernel, top_bit
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add, four_bytes, load, store
from vcest.runtime.arrays import Bytes, Floats, Indices, spans
from vcest.runtime.threads import parallel

LOW_BITS_OF_WORD = 0x55555555
"""The lower bit of each of the 16 codes in four bytes."""

_LANES = 4


class MissingCalls:
    """The animals that have no call at marker k are ``animals[starts[k] : starts[k + 1]]``, in ascending order."""

    def __init__(self, markers: Markers) -> None:
        used = markers.used
        called, _ = count_calls(markers.calls)
        self._animal_count = markers.animals
        self.starts = np.concatenate([[0], np.cumsum(markers.animals - called[used])])
        self.animals = np.empty(self.starts[-1], np.int32)

        def fill(span: slice) -> None:
            _list_missing(markers.calls.packed, used[span], self.starts[span.start :], self.animals)

        parallel(fill, spans(len(used), 1024))

    def times(self, v: Floats, markers: slice) -> Floats:
        """M V for these markers' rows of V alone, as animals by columns."""
        product = np.zeros((self._animal_count, v.shape[1]))
        _transfer(self.starts[markers.start : markers.stop + 1], self.animals, v[markers], product, True)
        return product

    def transposed_times(self, v: Floats, markers: slice) -> Floats:
        """These markers' rows of M'V."""
        product = np.zeros((markers.stop - markers.start, v.shape[1]))
        _transfer(self.starts[markers.start : markers.stop + 1], self.animals, product, v, False)
        return product


@kernel
def _list_missing(packed: Bytes, used: Indices, starts: Indices, animals: Indices) -> None:
    """Four bytes at a time, and the last few calls one by one. Filler after the last animal is never reached."""
    width = packed.shape[1]
    for k in range(len(used)):
        row = used[k] * width
        place = starts[k]
        b = 0
        while place < starts[k + 1] and b + 4 < width:
            word = four_bytes(at(packed, row + b))
            missing = word & ~(word >> 1) & LOW_BITS_OF_WORD
            while missing:
                lowest = missing & -missing
                animals[place] = 4 * b + (top_bit(lowest) >> 1)
                place += 1
                missing ^= lowest
            b += 4
        animal = 4 * b
        while place < starts[k + 1]:
            if (at(packed, row)[animal >> 2] >> 2 * (animal & 3)) & 3 == NO_CALL:
                animals[place] = animal
                place += 1
            animal += 1


@kernel
def _transfer(starts: Indices, animals: Indices, by_marker: Floats, by_animal: Floats, to_animals: bool) -> None:
    """Add each marker's row to the rows of the animals that lack it, or theirs to it."""
    columns = by_marker.shape[1]
    in_vectors = columns - columns % _LANES
    of_animals = at(by_animal, 0)
    for k in range(len(by_marker)):
        listed = at(animals, starts[k])
        count = starts[k + 1] - starts[k]
        for c in range(0, in_vectors, _LANES):
            of_marker = load(at(by_marker, k * columns + c), _LANES)
            for i in range(count):
                of_animal = at(by_animal, listed[i] * columns + c)
                if to_animals:
                    store(of_animal, add(load(of_animal, _LANES), of_marker))
                else:
                    of_marker = add(of_marker, load(of_animal, _LANES))
            if not to_animals:
                store(at(by_marker, k * columns + c), of_marker)
        for c in range(in_vectors, columns):
            if to_animals:
                value = by_marker[k, c]
                for i in range(count):
                    of_animals[listed[i] * columns + c] += value
            else:
                total = 0.0
                for i in range(count):
                    total += of_animals[listed[i] * columns + c]
                by_marker[k, c] += total
