"""Finding text among many IDs.

Arrow's hash table waits for memory on each probe, and has one thread. With it, ten million animals take 40% longer to
renumber.
"""

import numpy as np
import pyarrow as pa

from vcest.kernels.jit import kernel, prefetch
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Bytes, Indices, spans
from vcest.runtime.threads import parallel

HASH_MULTIPLIER = 0x2545F4914F6CDD1D  # odd, with well-mixed bits
_PREFETCH_DISTANCE = 16
_PLACE_BITS = 0xFFFFFFFF  # a slot holds the top of the hash, and in these bits one more than the ID's place
_SLOTS_PER_ID = 1.5  # at least; a fuller table makes long runs of probes
_VALUES_IN_A_PIECE = 1 << 16


class IdIndex:
    """A hash table of IDs with open addressing. ``first`` has, for each ID, the place where it first occurs."""

    def __init__(self, ids: pa.Array) -> None:
        self._ids = buffers(ids)
        self._slots = np.zeros(1 << int(_SLOTS_PER_ID * len(ids) + 1).bit_length(), np.int64)
        self.first = np.empty(len(ids), np.int32)
        hashes = np.empty(len(ids), np.int64)
        _hash(*self._ids, hashes)
        _probe(*self._ids, hashes, *self._ids, self._slots, self.first, True)

    def find(self, values: pa.Array) -> Indices:
        """Each value's first place among the IDs; -1 if it is null or not there."""
        offsets, characters = buffers(values)
        places = np.empty(len(values), np.int32)

        def find_piece(span: slice) -> None:
            hashes = np.empty(span.stop - span.start, np.int64)
            _hash(offsets[span.start :], characters, hashes)
            _probe(offsets[span.start :], characters, hashes, *self._ids, self._slots, places[span], False)

        parallel(find_piece, spans(len(values), _VALUES_IN_A_PIECE))
        if values.null_count:
            places[np.array(values.is_null())] = -1
        return places


def buffers(values: pa.Array) -> tuple[Indices, Bytes]:
    """Where each value's text begins, with the end of the last, and the bytes of all."""
    values = values.cast(pa.large_string())
    _, offset_buffer, character_buffer = values.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[values.offset :][: len(values) + 1]
    characters = np.frombuffer(character_buffer or b"", np.uint8)
    # A kernel is compiled anew for arrays that differ in this flag.
    offsets.flags.writeable = False
    characters.flags.writeable = False
    return offsets, characters


@kernel
def _hash(offsets: Indices, characters: Bytes, hashes: Indices) -> None:
    """A polynomial in the bytes, then mixed so that both halves of the 64 bits depend on every byte."""
    for i in range(len(hashes)):
        value = at(characters, offsets[i])
        h = 0
        for k in range(offsets[i + 1] - offsets[i]):
            h = h * 1_000_003 + value[k]
        h = (h ^ (h >> 29)) * HASH_MULTIPLIER
        hashes[i] = h ^ (h >> 32 & _PLACE_BITS)


@kernel
def _probe(
    offsets: Indices,
    characters: Bytes,
    hashes: Indices,
    id_offsets: Indices,
    id_characters: Bytes,
    slots: Indices,
    places: Indices,
    insert: bool,
) -> None:
    """Find each value's place among the IDs. With ``insert`` the values are the IDs, and new ones are entered."""
    last_slot = len(slots) - 1  # also a mask, as the count is a power of two
    for i in range(len(places)):
        prefetch(at(slots, hashes[min(i + _PREFETCH_DISTANCE, len(places) - 1)] & last_slot))
        value = at(characters, offsets[i])
        length = offsets[i + 1] - offsets[i]
        slot = hashes[i] & last_slot
        top_bits = hashes[i] & ~_PLACE_BITS
        places[i] = -1
        while slots[slot]:
            place = (slots[slot] & _PLACE_BITS) - 1
            if slots[slot] & ~_PLACE_BITS == top_bits and id_offsets[place + 1] - id_offsets[place] == length:
                candidate = at(id_characters, id_offsets[place])
                k = 0
                while k < length and value[k] == candidate[k]:
                    k += 1
                if k == length:
                    places[i] = place
                    break
            slot = (slot + 1) & last_slot
        if insert and places[i] < 0:
            slots[slot] = top_bits | (i + 1)
            places[i] = i
