"""Z V and Z'V.

With X the copies less one, which is 0 for a missing call, M marking the missing calls, and c = 2p - 1,

    Z = (X - (1 - M) diag(c)) diag(scale).

X is multiplied tile by tile, and M is sparse. The tiles do not depend on the threads, so neither does the result.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.products.missing import MissingCalls
from vcest.genomic.products.permutes import can_permute, multiply_by_permutes
from vcest.genomic.products.recoding import GROUP, Recoded
from vcest.genomic.products.shuffles import can_shuffle, multiply_by_shuffles
from vcest.genomic.products.tables import lanes_for, multiply_by_tables
from vcest.runtime.arrays import Array, Bytes, Floats, padded_with_zeros, rounded_up, spans
from vcest.runtime.threads import together

_MARKERS_A_TASK = 8192  # for the missing calls and the fractions
_LEAST_FOR_THREADS = 1 << 22  # calls times columns


class Products:
    """Products with Z (animals by markers). Under MPI each process takes its markers, and the results are summed.

    With ``single`` a product has about the accuracy of single precision, and takes about half the time.
    """

    def __init__(self, markers: Markers) -> None:
        self._total = markers.calls.total
        self._held, local = markers.local()
        self._scale = local.scale[:, None]
        self._centre = 2 * local.frequency[:, None] - 1
        self._to_animals = Recoded(local.calls.packed, local.used, local.animals, to_animals=True)
        self._to_markers = Recoded(local.calls.packed, local.used, local.animals, to_animals=False)
        self._missing = MissingCalls(local)
        self._marker_runs = list(spans(len(local.used), _MARKERS_A_TASK))
        fractions = local.calls.fractions
        self._fractions = None if fractions is None else fractions[local.used].astype(float)

    def zt_times(self, v: Floats, single: bool = False) -> Floats:
        """Z'V, as markers by columns, for V of animals by columns."""
        v = np.ascontiguousarray(v, float)

        def correction(markers: slice) -> Floats:
            values = self._centre[markers] * self._missing.transposed_times(v, markers)
            if self._fractions is not None:
                values += self._fractions[markers] @ v
            return values

        local, corrections = _multiply(
            self._to_markers, v, single, [partial(correction, run) for run in self._marker_runs]
        )
        for run, values in zip(self._marker_runs, corrections):
            local[run] += values
        local -= self._centre * _column_sums(v)
        local *= self._scale
        if len(local) == len(self._held):
            return self._total(local)
        product = np.zeros((len(self._held), v.shape[1]))
        product[self._held] = local
        return self._total(product)

    def z_times(self, v: Floats, single: bool = False) -> Floats:
        """Z V, as animals by columns, for V of markers by columns."""
        scaled = (v if len(v) == len(self._scale) else v[self._held]) * self._scale
        centring = np.ascontiguousarray(scaled * self._centre)

        def correction(markers: slice) -> Floats:
            values = self._missing.times(centring, markers)
            if self._fractions is not None:
                values += self._fractions[markers].T @ scaled[markers]
            return values

        tasks = [partial(correction, run) for run in self._marker_runs]
        product, corrections = _multiply(self._to_animals, scaled, single, tasks)
        for values in corrections:
            product += values
        product -= _column_sums(centring)
        return self._total(product)


def _multiply(
    recoded: Recoded, v: Floats, single: bool, other_tasks: Sequence[Callable[[], Floats]]
) -> tuple[Floats, list[Floats]]:
    """X V or X'V, and the results of other tasks, which share the threads with the tiles."""
    recoded.count_use(is_one_of_many=single)
    columns = v.shape[1]
    dtype = np.dtype(np.float32 if single else np.float64)
    turns = list(spans(columns, lanes_for(columns, dtype)))
    methods = [_method(turn.stop - turn.start, dtype) for turn in turns]
    # The range of single precision is narrow too, so each column is then scaled to at most 1.
    units = _largest_magnitudes(v) if single else np.ones(columns)
    padded = [_padded(v[:, turn] / units[turn], method) for turn, method in zip(turns, methods)]

    def multiply(number: int) -> list[Array]:
        codes = recoded.codes(number)
        start = recoded.tiles[number].inputs.start
        inputs = slice(start, start + 4 * len(codes))
        return [method.multiply_tile(codes, values[inputs]) for method, values in zip(methods, padded)]

    tile_tasks = [partial(multiply, number) for number in range(len(recoded.tiles))]
    worth_threads = recoded.inputs * recoded.outputs * columns >= _LEAST_FOR_THREADS
    outcomes = together([*tile_tasks, *other_tasks], worth_threads)
    product = np.zeros((recoded.outputs, columns))
    for tile, sums_by_turn in zip(recoded.tiles, outcomes):
        for turn, sums in zip(turns, sums_by_turn):
            target = product[tile.outputs, turn]
            target += sums[: len(target), : target.shape[1]]
    product *= units
    return product, outcomes[len(tile_tasks) :]


def _largest_magnitudes(v: Floats) -> Floats:
    """For each column. None is zero, so that it can divide."""
    magnitudes = np.abs(v.T, order="C")  # a maximum is found much sooner along a row
    return magnitudes.max(1, initial=np.finfo(float).tiny)


def _column_sums(v: Floats) -> Floats:
    """By BLAS, since NumPy's own sum takes ten times as long over a few columns."""
    return np.ones(len(v)) @ v


class _Method(NamedTuple):
    """A kernel, and the values that it takes."""

    multiply_tile: Callable[[Bytes, Array], Array]
    lanes: int
    dtype: np.dtype


def _method(columns: int, dtype: np.dtype) -> _Method:
    """The fastest that this processor has for so many columns, in this precision or better."""
    if can_permute(columns, dtype):
        return _Method(multiply_by_permutes, columns, dtype)
    if columns == 1:
        shuffles = dtype == np.float32 and can_shuffle()
        return _Method(multiply_by_shuffles if shuffles else multiply_by_tables, 1, np.dtype(np.float64))
    return _Method(multiply_by_tables, lanes_for(columns, dtype), dtype)


def _padded(v: Floats, method: _Method) -> Array:
    """With zeros for the inputs and the lanes that fill up the last tile and the vectors."""
    return padded_with_zeros(v, (rounded_up(len(v), 4 * GROUP), method.lanes), method.dtype)
