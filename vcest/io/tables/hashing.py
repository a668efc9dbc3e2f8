"""Finding text among many IDs. Arrow's own hash table waits for memory on each probe; this one asks ahead."""

import numpy as np
import pyarrow as pa

from vcest.runtime.arrays import Array, spans
from vcest.runtime.jit import at, kernel, prefetch
from vcest.runtime.threads import parallel

_AHEAD = 16
_PLACE = 0xFFFFFFFF  # a slot holds the top of the hash, and in these bits one more than the ID's place


class Index:
    """``first`` has, for each ID, the place where it first occurs."""

    def __init__(self, ids: pa.Array) -> None:
        self._ids = buffers(ids)
        self._slots = np.zeros(1 << int(1.5 * len(ids) + 1).bit_length(), np.int64)
        self.first = np.empty(len(ids), np.int32)
        _probe(*self._ids, np.empty(len(ids), np.int64), *self._ids, self._slots, self.first, True)

    def find(self, values: pa.Array) -> Array:
        """Each value's first place among the IDs; -1 if it is null or not there."""
        (offsets, text), found = buffers(values), np.empty(len(values), np.int32)

        def part(span: slice) -> None:
            hashes = np.empty(span.stop - span.start, np.int64)
            _probe(offsets[span.start :], text, hashes, *self._ids, self._slots, found[span], False)

        parallel(part, spans(len(values), 1 << 16))
        if values.null_count:
            found[np.array(values.is_null())] = -1
        return found


def buffers(values: pa.Array) -> tuple[Array, Array]:
    """Where each value's text begins, with the end of the last, and the bytes of all."""
    values = values.cast(pa.large_string())
    _, offsets, text = values.buffers()
    arrays = np.frombuffer(offsets, np.int64)[values.offset :][: len(values) + 1], np.frombuffer(text or b"", np.uint8)
    for array in arrays:
        array.flags.writeable = False
    return arrays


@kernel
def _probe(
    offsets: Array, text: Array, hashes: Array, id_offsets: Array, id_text: Array, slots: Array, found: Array, add: bool
) -> None:
    mask = len(slots) - 1
    for i in range(len(found)):
        value, h = at(text, offsets[i]), 0
        for k in range(offsets[i + 1] - offsets[i]):
            h = h * 1_000_003 + value[k]
        h = (h ^ (h >> 29)) * 0x2545F4914F6CDD1D
        hashes[i] = h ^ (h >> 32 & _PLACE)
    for i in range(len(found)):
        prefetch(at(slots, hashes[min(i + _AHEAD, len(found) - 1)] & mask))
        value, length = at(text, offsets[i]), offsets[i + 1] - offsets[i]
        slot, tag, found[i] = hashes[i] & mask, hashes[i] & ~_PLACE, -1
        while slots[slot]:
            place = (slots[slot] & _PLACE) - 1
            if slots[slot] & ~_PLACE == tag and id_offsets[place + 1] - id_offsets[place] == length:
                other, k = at(id_text, id_offsets[place]), 0
                while k < length and value[k] == other[k]:
                    k += 1
                if k == length:
                    found[i] = place
                    break
            slot = (slot + 1) & mask
        if add and found[i] < 0:
            slots[slot], found[i] = tag | (i + 1), i
