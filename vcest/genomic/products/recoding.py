"""The calls in the layout that the products want: a byte for four *inputs*, and the *outputs* side by side.

In Z v the inputs are markers and the outputs are animals. In Z'v it is the other way round, so each direction has a
layout of its own. With x the copies at four inputs, a byte is 16 (3 x0 + x1) + (3 x2 + x3). A missing call has x = 1.
"""

from typing import NamedTuple

import numpy as np

from vcest.genomic.packed import CODES, DOSAGE
from vcest.kernels.jit import kernel, prefetch
from vcest.kernels.pointers import at
from vcest.runtime import memory
from vcest.runtime.arrays import Bytes, Indices, aligned_zeros, rounded_up, spans

GROUP = 8
"""Rows of bytes that a kernel takes together. A tile's rows are a multiple of it."""

BLOCK = 64
"""Outputs that a kernel takes together. A tile's columns are a multiple of it."""

TILE_INPUTS = 8192
TILE_OUTPUTS = 4096
"""Enough to pay for making the tables, and few enough that the outputs' sums stay in the second cache."""

HALF_BYTE_CALLS = np.array(np.divmod(np.arange(16, dtype=np.int32), 3)) - 1
"""x - 1 at the first and at the second input of each half-byte. Only the first nine occur."""

_SHARE_OF_MEMORY = 0.6  # up to which the process may grow by keeping tiles
_USES_BEFORE_KEEPING = 3  # a job that wants a product or two should not pay in memory
_TRANSPOSED_AT_ONCE = 64  # markers

_COPIES = np.nan_to_num(DOSAGE, nan=1).astype(np.int64)[CODES]  # for each of PLINK's bytes, of its four animals
_PLACE_VALUES = np.array([48, 16, 3, 1])
_RECODED_BYTE = (_COPIES @ _PLACE_VALUES).astype(np.uint8)
_SPREAD_BYTE = np.ascontiguousarray(_COPIES, np.uint8).view(np.uint32)[:, 0]  # a byte for each animal's copies


class Tile(NamedTuple):
    """One task's share of a product."""

    inputs: slice
    outputs: slice


class Recoded:
    """One direction's tiles for the rows ``used`` of PLINK's ``packed`` calls.

    They take as much memory again as the calls. If that is short, each tile is made anew whenever it is used.
    """

    def __init__(self, packed: Bytes, used: Indices, animals: int, to_animals: bool) -> None:
        self._packed = packed
        self._used = used.astype(np.int64)
        self._to_animals = to_animals
        self.inputs = len(used) if to_animals else animals
        self.outputs = animals if to_animals else len(used)
        self.tiles = [
            Tile(inputs, outputs)
            for inputs in _cut(self.inputs, TILE_INPUTS, 4 * GROUP)
            for outputs in _cut(self.outputs, TILE_OUTPUTS, BLOCK)
        ]
        self._kept: dict[int, Bytes] = {}
        self._keeps = False
        self._uses = 0

    def count_use(self, is_one_of_many: bool) -> None:
        """Note that a product begins. Tiles are kept once that seems worth the memory."""
        was_decided = self._uses >= _USES_BEFORE_KEEPING
        self._uses += _USES_BEFORE_KEEPING if is_one_of_many else 1
        if self._uses >= _USES_BEFORE_KEEPING and not was_decided:
            self._keeps = has_room_for(self.inputs * self.outputs / 4)

    def codes(self, number: int) -> Bytes:
        """A tile's bytes, with a row for every four inputs. Past its last input or output they mean nothing."""
        if number in self._kept:
            return self._kept[number]
        codes = self._recode(self.tiles[number])
        if self._keeps:
            self._kept[number] = codes
        return codes

    def _recode(self, tile: Tile) -> Bytes:
        rows = rounded_up(tile.inputs.stop - tile.inputs.start, 4 * GROUP) // 4
        width = rounded_up(tile.outputs.stop - tile.outputs.start, BLOCK)
        if width % 512 == 0:
            width += BLOCK  # rows that lie a power of two apart would compete for the same sets of the cache
        codes = aligned_zeros((rows, width), np.uint8)
        markers, animals = tile if self._to_animals else tile[::-1]
        first_byte = animals.start // 4
        byte_count = rounded_up(animals.stop, 4) // 4 - first_byte
        words = codes.view(np.uint32)
        if self._to_animals:
            combine_markers(self._packed, self._used[markers], first_byte, byte_count, _PLACE_VALUES, words)
        else:
            _transpose_bytes(self._packed, self._used[markers], first_byte, byte_count, words)
        return codes


def has_room_for(size: float) -> bool:
    """Whether tiles of so many bytes would be kept."""
    return memory.in_use() + size <= _SHARE_OF_MEMORY * memory.limit()


def _cut(count: int, most: int, multiple: int) -> list[slice]:
    """Nearly equal slices that begin at a multiple of this."""
    pieces = max(-(-count // most), 1)
    return list(spans(count, rounded_up(-(-count // pieces), multiple)))


@kernel
def combine_markers(
    packed: Bytes, markers: Indices, first_byte: int, byte_count: int, place_values: Indices, words: Indices
) -> None:
    """A word holds four animals' bytes, and each of four markers adds its place value to all of them at once."""
    for k in range(len(markers)):
        prefetch(at(packed, markers[min(k + 16, len(markers) - 1)] * packed.shape[1] + first_byte))
        calls = at(packed, markers[k] * packed.shape[1] + first_byte)
        row = at(words, (k >> 2) * words.shape[1])
        place_value = np.uint32(place_values[k & 3])
        for b in range(byte_count):
            row[b] += place_value * _SPREAD_BYTE[calls[b]]


@kernel
def _transpose_bytes(packed: Bytes, markers: Indices, first_byte: int, byte_count: int, words: Indices) -> None:
    """PLINK's bytes hold four animals already. They move in squares that fit the first cache, four markers a word."""
    width = words.shape[1]
    last = len(markers) - 1
    for first in range(0, len(markers), _TRANSPOSED_AT_ONCE):
        for start in range(0, byte_count, _TRANSPOSED_AT_ONCE):
            for k in range(first, min(first + _TRANSPOSED_AT_ONCE, len(markers)), 4):
                calls0 = at(packed, markers[k] * packed.shape[1] + first_byte + start)
                calls1 = at(packed, markers[min(k + 1, last)] * packed.shape[1] + first_byte + start)
                calls2 = at(packed, markers[min(k + 2, last)] * packed.shape[1] + first_byte + start)
                calls3 = at(packed, markers[min(k + 3, last)] * packed.shape[1] + first_byte + start)
                column = at(words, start * width + k // 4)
                for b in range(min(_TRANSPOSED_AT_ONCE, byte_count - start)):
                    low = _RECODED_BYTE[calls0[b]] | _RECODED_BYTE[calls1[b]] << 8
                    high = _RECODED_BYTE[calls2[b]] | _RECODED_BYTE[calls3[b]] << 8
                    column[b * width] = low | high << 16
