"""Quick looks at the bytes of a column of text, which spare most values a hash or a regular expression."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from vcest.kernels.jit import kernel
from vcest.runtime.arrays import Bytes, Indices, Mask

HASH_MULTIPLIER = 0x2545F4914F6CDD1D  # odd, with well-mixed bits
_LONG = 32  # lengths from here on are not told apart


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


def holds_any(values: pa.Array, signs: bytes) -> bool:
    """Whether any value holds one of these signs. They precede digits and letters, so one pass mostly settles it."""
    offsets, characters = buffers(values)
    characters = characters[offsets[0] : offsets[-1]]
    lowest = characters.min(initial=255)
    return any(sign >= lowest and (characters == sign).any() for sign in signs)


def resemble(values: pa.Array, choices: Collection[str]) -> Mask:
    """Whether each value has the length and the first byte of one of the choices. A null may seem to."""
    is_shape = np.zeros((_LONG + 1, 256), bool)
    for choice in choices:
        encoded = choice.encode()
        is_shape[min(len(encoded), _LONG), encoded[0] if encoded else 0] = True
    has_shape = np.empty(len(values), bool)
    _look_up_shapes(*buffers(values), is_shape, has_shape)
    return has_shape


@kernel
def _look_up_shapes(offsets: Indices, characters: Bytes, is_shape: Mask, has_shape: Mask) -> None:
    for i in range(len(has_shape)):
        length = offsets[i + 1] - offsets[i]
        first_byte = characters[offsets[i]] if length else 0
        has_shape[i] = is_shape[min(length, _LONG), first_byte]
