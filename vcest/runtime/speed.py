"""How this machine compares with the nominal one that costs are stated for, from some trial work."""

import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

NOMINAL_FLOPS = 35e9
"""A second, on one thread, in blocked linear algebra."""

_NOMINAL_LOOKUPS = 2.0e9  # a second, in a table that fits the first cache
_ORDER = 256
_LOOKUPS = 1 << 17


class Slowness(NamedTuple):
    """The time here over the nominal time."""

    products: float  # of matrices
    passes: float  # all other work


@cache
def machine_slowness(trials: int) -> Slowness:
    """From the quickest of so many trials, each of which takes about a millisecond."""
    matrix = np.ones((_ORDER, _ORDER))
    other = matrix.copy()
    places = np.arange(_LOOKUPS) * 7 % _ORDER
    looked_up = np.empty(_LOOKUPS)
    of_product = _least_seconds(lambda: matrix @ other, trials)
    of_lookups = _least_seconds(lambda: matrix[0].take(places, out=looked_up, mode="clip"), trials)
    return Slowness(of_product * NOMINAL_FLOPS / (2 * _ORDER**3), of_lookups * _NOMINAL_LOOKUPS / _LOOKUPS)


def _least_seconds(work: Callable[[], object], trials: int) -> float:
    seconds = []
    for _ in range(trials):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)
