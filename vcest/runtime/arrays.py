"""The array type of the annotations. Shapes are given in docstrings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]

CHUNK = 1 << 22
"""Numbers in one temporary array, where work is done piece by piece."""


def spans(count: int, step: int) -> Iterator[slice]:
    """Slices of ``step`` items, at least one, that cover ``range(count)``."""
    step = max(step, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def places(members: Array, size: int) -> Array:
    """For each of ``range(size)``, its place in ``members``, or -1.

    One more -1 follows, so that looking up -1 (nothing) gives -1.
    """
    place = np.full(size + 1, -1, np.int32)
    place[members] = np.arange(len(members), dtype=np.int32)
    return place
