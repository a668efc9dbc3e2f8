"""X Y' exactly, where X and Y are two sets of animals' calls less one, and a missing call is 0.

It is a product by tables in which the columns are a *strip* of 64 animals, at one byte each. The sums move on to 16
bits before a byte could overflow.
"""

import numpy as np

from vcest.genomic.markers import Markers
from vcest.genomic.packed import CODES, DOSAGE
from vcest.genomic.products.recoding import GROUP, Recoded, Tile
from vcest.genomic.products.tables import WIDEST_VECTOR, adding_kernel, table_space
from vcest.kernels.jit import kernel, prefetch
from vcest.kernels.pointers import at
from vcest.runtime.arrays import Array, Bytes, Floats, Indices, aligned_zeros, rounded_up, spans
from vcest.runtime.threads import parallel

STRIP = WIDEST_VECTOR

_ROWS_IN_A_BYTE = 3 * GROUP  # each row of a tile adds at most 4, so the sum stays below 128
_ANIMALS_AT_ONCE = 2048  # whose sums stay in the second cache

_add_products = adding_kernel(STRIP)


# For each of PLINK's bytes, a word whose four bytes are its animals' calls less one.
_WORD_OF_BYTE = np.ascontiguousarray(np.nan_to_num(DOSAGE - 1).astype(np.int8)[CODES]).view(np.int32)[:, 0]


@kernel
def _unpack(packed: Bytes, markers: Indices, first: int, last: int, words: Indices) -> None:
    """Fill the first rows of a strip, as words, for the animals from ``first`` to ``last``."""
    for k in range(len(markers)):
        prefetch(at(packed, markers[min(k + 16, len(markers) - 1)] * packed.shape[1] + first // 4))
        calls = at(packed, markers[k] * packed.shape[1] + first // 4)
        row = at(words, k * words.shape[1])
        for b in range((last - first + 3) // 4):
            row[b] = _WORD_OF_BYTE[calls[b]]


def cross_products(rows: Markers, columns: Markers | None = None) -> Floats:
    """X Y' for two sets with the same markers. Without ``columns`` it is the lower triangle of X X', and zeros."""
    is_triangle = columns is None
    others = columns or rows
    product = np.zeros((rows.animals, others.animals))
    recoded = Recoded(rows.calls.packed, rows.used, rows.animals, to_animals=True)
    for number, tile in enumerate(recoded.tiles):
        _add_tile(recoded.codes(number), tile, others, is_triangle, product)
    return product


def _add_tile(codes: Bytes, tile: Tile, others: Markers, is_triangle: bool, product: Floats) -> None:
    """Add what the tile's markers give its animals' rows. The threads share the strips."""

    def add_strip(strip_animals: slice) -> None:
        strip = aligned_zeros((4 * len(codes), STRIP), np.int8)
        markers = others.used[tile.inputs]
        _unpack(others.calls.packed, markers, strip_animals.start, strip_animals.stop, strip.view(np.int32))
        tables = table_space(STRIP, strip.dtype)
        first_row = max(tile.outputs.start, strip_animals.start if is_triangle else 0)
        count = tile.outputs.stop - first_row
        runs = -(-count // _ANIMALS_AT_ONCE)
        for run in spans(count, rounded_up(-(-count // runs), 4)):
            shape = (rounded_up(run.stop - run.start, 4), STRIP)
            sums = aligned_zeros(shape, np.int16)
            start = first_row + run.start
            _multiply(codes, start - tile.outputs.start, strip, tables, aligned_zeros(shape, np.int8), sums)
            add_sums(sums[: run.stop - run.start], start, strip_animals.start, is_triangle, product)

    parallel(add_strip, spans(tile.outputs.stop if is_triangle else others.animals, STRIP))


@kernel
def _multiply(codes: Bytes, first_output: int, strip: Array, tables: Array, bytes_: Array, sums: Array) -> None:
    narrow = at(bytes_, 0)
    wide = at(sums, 0)
    for row in range(0, len(codes), _ROWS_IN_A_BYTE):
        _add_products(codes[row : row + _ROWS_IN_A_BYTE], first_output, strip[4 * row :], tables, bytes_)
        for i in range(sums.size):
            wide[i] += narrow[i]
            narrow[i] = 0


@kernel
def add_sums(sums: Array, first_row: int, first_column: int, is_triangle: bool, product: Floats) -> None:
    """Add a block of integers to the product, as far as that or its lower triangle goes."""
    for i in range(len(sums)):
        end = first_row + i + 1 if is_triangle else product.shape[1]
        row = at(product, (first_row + i) * product.shape[1] + first_column)
        values = at(sums, i * sums.shape[1])
        for j in range(min(sums.shape[1], end - first_column)):
            row[j] += values[j]
