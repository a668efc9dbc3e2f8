"""Z V and Z'V, tile by tile.

With X the copies less one, which is 0 for a missing call, M marking the missing calls, and h = 1 - 2p,

    Z = (X + (1 - M) diag(h)) diag(scale).

The tiles do not depend on the threads, and their sums are added in double precision. Beside the result, a product
needs memory for at most 16 columns.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.products import shuffles, tables
from vcest.genomic.products.missing import SEGMENT, MissingCalls
from vcest.genomic.products.tile import BLOCK, GROUP, Method, Tile, slot_places
from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Array, Bytes, Floats, Indices, aligned_zeros, rounded_up, spans
from vcest.runtime.threads import agreed_threads, parallel, shares

_LEAST_INPUTS = 2048  # in a tile
_OUTPUTS = 4096  # enough to pay for making the tables, and few enough that their sums stay in the second cache
_WANTED_TILES = 256
_TASKS_A_THREAD = 8
_MOST_TASKS = 192  # that share outputs, since each then has sums of its own
_LEAST_FOR_THREADS = 1 << 22  # calls times columns
_LEAST_SHARE = 1 << 15  # numbers that are worth a thread


class _Side(NamedTuple):
    """The markers or the slots, filled up to whole blocks."""

    row: Indices  # of each in V or in the product; -1 for a filler, and for an animal that is left out
    scale: Floats

    @classmethod
    def of(cls, places: Indices, count: int, scale: Floats | float) -> "_Side":
        side = cls(np.full(rounded_up(count, BLOCK), -1, np.int32), np.zeros(rounded_up(count, BLOCK)))
        side.row[places] = np.arange(len(places))
        side.scale[places] = scale
        return side

    def part(self, cut: slice) -> "_Side":
        return _Side(self.row[cut], self.scale[cut])


class Products:
    """Products with Z (animals by markers). Under MPI each process takes its markers, and the results are summed.

    With ``single`` a product has about the accuracy of single precision, and takes about half the time.
    """

    def __init__(self, markers: Markers) -> None:
        self._total = markers.calls.total
        self._held, local = markers.local()
        self._packed = local.calls.packed
        self._animal_count = local.animals
        self._scale = local.scale[:, None]
        count = len(local.used)
        self._markers = _Side.of(np.arange(count), count, local.scale)
        self._slots = _Side.of(local.calls.slots, 4 * self._packed.shape[1], 1.0)
        self._of_sums = _Side.of(slot_places(len(self._slots.row))[local.calls.slots], len(self._slots.row), 1.0)
        self._rows = np.zeros(rounded_up(count, GROUP), np.int64)
        self._rows[:count] = local.used
        h = 1 - 2 * local.frequency
        self._scaled_h = h * local.scale
        self._missing = MissingCalls(local.calls, self._rows[:count], np.pad(-h, (0, len(self._rows) - count)))
        self._in_whole_blocks = 4 * self._packed.shape[1] // BLOCK * BLOCK
        fractions = local.calls.fractions
        self._fractions = None if fractions is None else fractions[local.used] * self._scale

    def zt_times(self, v: Floats, single: bool = False) -> Floats:
        """Z'V, as markers by columns, for V of animals by columns."""
        local = self._multiply(v, single, to_animals=False)
        if self._fractions is not None:
            local += self._fractions @ v
        if len(local) == len(self._held):
            return self._total(local)
        product = np.zeros((len(self._held), v.shape[1]))
        product[self._held] = local
        return self._total(product)

    def z_times(self, v: Floats, single: bool = False) -> Floats:
        """Z V, as animals by columns, for V of markers by columns."""
        local = v if len(v) == len(self._scale) else v[self._held]
        product = self._multiply(local, single, to_animals=True)
        if self._fractions is not None:
            product += self._fractions.T @ local
        return self._total(product)

    def _multiply(self, v: Floats, single: bool, to_animals: bool) -> Floats:
        v = np.ascontiguousarray(v, float)
        dtype = np.dtype(np.float32 if single else np.float64)
        if to_animals:
            product = np.tile(self._scaled_h @ v, (self._animal_count, 1))
        else:
            product = self._scaled_h[:, None] @ np.ones((1, len(v))).dot(v)
        for turn in spans(v.shape[1] if len(self._scale) else 0, tables.lanes_for(v.shape[1], dtype)):
            self._add_turn(_method(turn.stop - turn.start, dtype), v, turn, to_animals, product)
        return product

    def _add_turn(self, method: Method, v: Floats, turn: slice, to_animals: bool, product: Floats) -> None:
        """Add the product with some columns. If the outputs are too few for the threads, those share the inputs too."""
        inputs, outputs = (self._markers, self._of_sums) if to_animals else (self._slots, self._markers)
        columns = turn.stop - turn.start
        values, units = _laid_out(v, turn, inputs, method)
        input_cuts, output_cuts = self._cuts(method, to_animals)
        is_worth_threads = len(inputs.row) * len(outputs.row) * columns >= _LEAST_FOR_THREADS
        wanted_tasks = min(_TASKS_A_THREAD * agreed_threads(), _MOST_TASKS) if is_worth_threads else 1
        tiles_a_run = max(len(input_cuts) * len(output_cuts) // wanted_tasks, 1)
        runs = list(spans(len(input_cuts), tiles_a_run if agreed_threads() > 1 else len(input_cuts)))
        further = np.zeros((len(runs) - 1, len(product), columns))

        def add_tiles(task: tuple[int, slice]) -> None:
            run, of_outputs = task
            target, first_column = (further[run - 1], 0) if run else (product, turn.start)
            sums = aligned_zeros((of_outputs.stop - of_outputs.start, method.lanes), method.dtype)
            for of_inputs in input_cuts[runs[run]]:
                markers, slots = (of_inputs, of_outputs) if to_animals else (of_outputs, of_inputs)
                self._add_tile(method, to_animals, markers, slots, values[of_inputs], sums)
                _collect(sums, outputs.part(of_outputs), units, target, first_column)
                sums[:] = 0

        def add_further(rows: slice) -> None:
            product[rows, turn] += further[:, rows].sum(0)

        parallel(add_tiles, [(run, cut) for cut in output_cuts for run in range(len(runs))], is_worth_threads)
        if len(further):
            parallel(add_further, shares(len(product), 1 + _LEAST_SHARE // (len(further) * columns)))

    def _cuts(self, method: Method, to_animals: bool) -> tuple[list[slice], list[slice]]:
        """Of the inputs and of the outputs: as large as the cache allows, unless that leaves too few tiles."""
        sides = ((len(self._rows), BLOCK), (len(self._slots.row), SEGMENT))
        of_inputs, of_outputs = sides if to_animals else sides[::-1]
        in_a_tile = len(self._rows) * len(self._slots.row) // _WANTED_TILES
        inputs = min(max(in_a_tile // _OUTPUTS, _LEAST_INPUTS), method.most_inputs)
        return _cut(*of_inputs, inputs), _cut(*of_outputs, _OUTPUTS)

    def _add_tile(
        self, method: Method, to_animals: bool, markers: slice, slots: slice, values: Array, sums: Array
    ) -> None:
        in_whole_blocks = min(slots.stop, self._in_whole_blocks) - slots.start
        if in_whole_blocks:
            tile = Tile(self._packed, self._rows[markers], slots.start // 4, in_whole_blocks // 4)
            method.multiply(to_animals, tile, values, sums)
        if slots.stop > self._in_whole_blocks:
            last = Tile(self._last_block, np.arange(markers.start, markers.stop), 0, BLOCK // 4)
            if to_animals:
                method.multiply(to_animals, last, values, sums[in_whole_blocks:])
            else:
                method.multiply(to_animals, last, values[in_whole_blocks:], sums)
        self._missing.add(to_animals, markers, slots, values, sums)

    @cached_property
    def _last_block(self) -> Bytes:
        """The end of each row, filled up so that no kernel reads past the calls."""
        ends = self._packed[self._rows, self._in_whole_blocks // 4 :]
        return np.pad(ends, ((0, 0), (0, BLOCK // 4 - ends.shape[1])))


def _method(columns: int, dtype: np.dtype) -> Method:
    """The fastest that this processor has for so many columns, in this precision or better."""
    if columns > 1:
        return tables.by_tables(tables.lanes_for(columns, dtype), dtype)
    if dtype == np.float32 and shuffles.can_shuffle():
        return shuffles.BY_SHUFFLES
    return tables.by_tables(1, np.dtype(np.float64))


def _cut(count: int, multiple: int, most: int) -> list[slice]:
    """Nearly equal slices that each begin at a multiple of this."""
    pieces = max(-(-count // most), 1)
    return list(spans(count, rounded_up(-(-count // pieces), multiple)))


def _laid_out(v: Floats, turn: slice, side: _Side, method: Method) -> tuple[Array, Floats]:
    """These columns as a method takes them, and the units in which they are at most 1."""
    values = aligned_zeros((len(side.row), method.lanes), method.dtype)
    cuts = shares(len(side.row), 1 + _LEAST_SHARE // method.lanes)
    largest = np.full((len(cuts), turn.stop - turn.start), np.finfo(float).tiny)
    parallel(lambda k: _raise_to_largest(v, turn.start, side.part(cuts[k]), largest[k]), range(len(cuts)))
    units = largest.max(0)
    parallel(lambda cut: _spread(v, turn.start, 1 / units, side.part(cut), values[cut]), cuts)
    return values, units


@kernel
def _raise_to_largest(v: Floats, first_column: int, side: _Side, largest: Floats) -> None:
    for i in range(len(side.row)):
        if side.row[i] >= 0:
            source = at(v, side.row[i] * v.shape[1] + first_column)
            for c in range(len(largest)):
                if abs(source[c]) * side.scale[i] > largest[c]:
                    largest[c] = abs(source[c]) * side.scale[i]


@kernel
def _spread(v: Floats, first_column: int, factors: Floats, side: _Side, values: Array) -> None:
    for i in range(len(values)):
        if side.row[i] >= 0:
            source = at(v, side.row[i] * v.shape[1] + first_column)
            for c in range(len(factors)):
                values[i, c] = source[c] * side.scale[i] * factors[c]


@kernel
def _collect(sums: Array, side: _Side, units: Floats, product: Floats, first_column: int) -> None:
    """Add a tile's sums to the product."""
    for i in range(len(sums)):
        if side.row[i] >= 0:
            target = at(product, side.row[i] * product.shape[1] + first_column)
            scale = side.scale[i]
            for c in range(len(units)):
                target[c] += sums[i, c] * units[c] * scale
