"""Large dense factorisations and products, in place and safe at any order.

A large matrix is cut into tiles, which vcest's own threads share while BLAS is held to one (see ``blas_threads``). The
algorithms are LAPACK's, block by block.

Matrices are as ``views`` takes them. Only lower triangles are used.
"""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from vcest.linalg import skinny, views
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.runtime.arrays import Floats, spans
from vcest.runtime.blas_threads import one_blas_thread
from vcest.runtime.threads import parallel, shares, thread_count

Item = TypeVar("Item")

LARGEST_UNTILED = 512
"""Up to this order a matrix goes straight to LAPACK."""

PANEL = 512
"""The columns that one step of a factorisation eliminates: enough for the update to run at the rate of a product."""

SMALLEST_TILE = 256
"""Below this side, packing a tile for BLAS takes a notable share of the time."""

LARGEST_TILE = 2048
"""Beyond this side nothing is gained, and a signal to stop would have to wait longer."""

_TILES_PER_THREAD = 6  # so that the threads finish at nearly the same time
_WORTH_A_THREAD = 1 << 22  # multiplications, counting at least eight for each number that is read


def _in_parallel(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    with one_blas_thread():
        parallel(work, items)


def _cut(count: int, side: float) -> list[slice]:
    """Nearly equal slices of about this length, within the bounds for a tile."""
    side = min(max(side, SMALLEST_TILE), LARGEST_TILE)
    pieces = max(math.ceil(count / side), 1)
    return list(spans(count, math.ceil(count / pieces)))


def _strips(count: int) -> list[slice]:
    return _cut(count, count / (_TILES_PER_THREAD * thread_count()))


def _tile_side(area: float) -> float:
    return math.sqrt(area / (_TILES_PER_THREAD * thread_count()))


def _lower_tiles(order: int) -> list[tuple[slice, slice]]:
    """The rows and columns of each tile of a lower triangle. Those on the diagonal are half the work, and come last."""
    cuts = _cut(order, _tile_side(order**2 / 2))
    below = [(rows, columns) for number, rows in enumerate(cuts) for columns in cuts[:number]]
    return below + [(rows, rows) for rows in cuts]


def add_product(target: Floats, left: Floats, right: Floats) -> None:
    """``target += left @ right``."""

    def update(tile: tuple[slice, slice]) -> None:
        rows, columns = tile
        views.add_product(target[rows, columns], left[rows], right[:, columns])

    height, width = target.shape
    side = _tile_side(target.size)
    _in_parallel(update, [(rows, columns) for rows in _cut(height, side) for columns in _cut(width, side)])


def _least_share(work_each: int) -> int:
    """How many rows or columns are worth a thread, if each takes so many multiplications."""
    return 1 + _WORTH_A_THREAD // max(work_each, 1)


def product(left: Floats, right: Floats) -> Floats:
    """``left @ right`` for matrices of any one precision, with the longest of its three dimensions cut for threads."""
    if skinny.suits(left, right):
        return skinny.times(left, right)
    if skinny.suits(left.T, right):
        return skinny.transposed_times(left.T, right)
    height, depth = left.shape
    width = right.shape[1]
    if depth > 8 * max(height, width):
        cuts = shares(depth, _least_share(max(height, 8) * max(width, 8)))
        with one_blas_thread():
            first, *others = parallel(lambda cut: left[:, cut] @ right[cut], cuts)
        return sum(others, first)
    result = np.empty((height, width), np.result_type(left, right))
    if height >= width:
        cuts = shares(height, _least_share(depth * max(width, 8)))
        _in_parallel(lambda rows: np.matmul(left[rows], right, out=result[rows]), cuts)
    else:
        cuts = shares(width, _least_share(depth * max(height, 8)))
        _in_parallel(lambda columns: np.matmul(left, right[:, columns], out=result[:, columns]), cuts)
    return result


def _solve_in_place(factor: Floats, target: Floats, transposed: bool = False, scale: float = 1.0) -> None:
    """B = scale L^-1 B or scale L^-T B. The columns of B are independent."""
    _in_parallel(
        lambda columns: views.solve_triangle(factor, target[:, columns], transposed, scale), _strips(target.shape[1])
    )


def multiply_in_place(factor: Floats, target: Floats, transposed: bool = False) -> None:
    """B = L B or L' B, for the lower triangle L."""
    _in_parallel(
        lambda columns: views.multiply_triangle(factor, target[:, columns], transposed), _strips(target.shape[1])
    )


def _add_gram_in_tiles(matrix: Floats, factor: Floats, scale: float) -> None:
    def update(tile: tuple[slice, slice]) -> None:
        rows, columns = tile
        if rows == columns:
            views.add_gram(matrix[rows, rows], factor[rows], scale)
        else:
            views.add_product(matrix[rows, columns], factor[rows], factor[columns].T, scale)

    _in_parallel(update, _lower_tiles(len(matrix)))


def add_gram(matrix: Floats, rows: Floats, scale: float = 1.0) -> Floats:
    """Add ``scale * rows @ rows.T`` to the lower triangle of the matrix (n by n), and return the matrix.

    ``rows`` is n by k, and is not copied if it has the matrix's type, in C or Fortran order.
    """
    rows = views.as_view(rows, matrix.dtype)
    if matrix.shape != (len(rows), len(rows)):
        raise ValueError(f"the Gram matrix of {len(rows)} rows cannot be added to one of shape {matrix.shape}")
    if len(matrix) <= LARGEST_UNTILED:
        views.add_gram(matrix, rows, scale)
    else:
        _add_gram_in_tiles(matrix, rows, scale)
    return matrix


def gram(rows: Floats) -> Floats:
    """``rows @ rows.T``, with both triangles."""
    return mirror(add_gram(np.zeros((len(rows), len(rows))), rows))


def add_cross_products(matrix: Floats, one: Floats, other: Floats, scale: float = 1.0) -> Floats:
    """Add ``scale * (one @ other.T + other @ one.T)`` to the lower triangle. Both are n by k, in the same order."""

    def update(tile: tuple[slice, slice]) -> None:
        rows, columns = tile
        if rows == columns:
            views.add_cross_products(matrix[rows, rows], one[rows], other[rows], scale)
        else:
            views.add_product(matrix[rows, columns], both[rows], swapped[columns].T, scale)

    if len(matrix) <= LARGEST_UNTILED:
        views.add_cross_products(matrix, one, other, scale)
    else:
        both = np.hstack([one, other])  # so that each tile is read and written once
        swapped = np.hstack([other, one])
        _in_parallel(update, _lower_tiles(len(matrix)))
    return matrix


def multiply_symmetric(matrix: Floats, right: Floats) -> Floats:
    """``matrix @ right`` from the matrix's lower triangle, for ``right`` (n by k) in C or Fortran order."""
    product = np.zeros_like(right)

    def fill(rows: slice) -> None:
        before = slice(rows.start)
        after = slice(rows.stop, None)
        views.add_product(product[rows], matrix[rows, before], right[before])
        views.add_symmetric_product(product[rows], matrix[rows, rows], right[rows])
        views.add_product(product[rows], matrix[after, rows].T, right[after])

    if len(matrix) <= LARGEST_UNTILED:
        views.add_symmetric_product(product, matrix, right)
    else:
        _in_parallel(fill, _strips(len(matrix)))
    return product


def _factorise_diagonal_block(matrix: Floats, panel: slice) -> None:
    block = matrix[panel, panel]
    failed = views.cholesky(block)
    pivots = block.diagonal() if failed < 0 else block.diagonal()[:failed]
    undefined = np.flatnonzero(np.isnan(pivots))  # OpenBLAS lets these pass
    if len(undefined):
        failed = int(undefined[0])
    if failed >= 0:
        raise NotPositiveDefiniteError(panel.start + failed)


def cholesky(matrix: Floats) -> Floats:
    """Overwrite the lower triangle with L, where L L' is the matrix, and return the matrix.

    The first pivot that is not positive raises NotPositiveDefiniteError. The diagonal of L before it is then in place.
    """
    if len(matrix) <= LARGEST_UNTILED:
        _factorise_diagonal_block(matrix, slice(0, len(matrix)))
        return matrix
    with one_blas_thread():
        for panel in spans(len(matrix), PANEL):
            after = slice(panel.stop, None)
            _factorise_diagonal_block(matrix, panel)
            _solve_in_place(matrix[panel, panel], matrix[after, panel].T)  # L21 = A21 L11^-T
            _add_gram_in_tiles(matrix[after, after], matrix[after, panel], -1.0)  # A22 -= L21 L21'
    return matrix


def invert_triangle(factor: Floats) -> Floats:
    """Overwrite the lower triangle L with L^-1, and return the matrix.

    This is Gauss-Jordan elimination by panels: each step eliminates a panel's columns from the rows below it.
    """
    if len(factor) <= LARGEST_UNTILED:
        views.invert_triangle(factor)
        return factor
    with one_blas_thread():
        for panel in spans(len(factor), PANEL):
            before = slice(panel.start)
            after = slice(panel.stop, None)
            diagonal = factor[panel, panel]
            _solve_in_place(diagonal, factor[after, panel].T, transposed=True, scale=-1.0)  # -L21 L11^-1
            add_product(factor[after, before], factor[after, panel], factor[panel, before])
            views.invert_triangle(diagonal)
            multiply_in_place(diagonal, factor[panel, before])
    return factor


def inverse_from_cholesky(factor: Floats) -> Floats:
    """Overwrite the lower triangle L with that of (L L')^-1, and return the matrix.

    With W = L^-1 the inverse is W'W, which is summed over panels of W's rows.
    """
    invert_triangle(factor)
    if len(factor) <= LARGEST_UNTILED:
        views.square_triangle(factor)
        return factor
    with one_blas_thread():
        for panel in spans(len(factor), PANEL):
            before = slice(panel.start)
            _add_gram_in_tiles(factor[before, before], factor[panel, before].T, 1.0)
            multiply_in_place(factor[panel, panel], factor[panel, before], transposed=True)
            views.square_triangle(factor[panel, panel])
    return factor


def solve_triangle(factor: Floats, right: Floats, transposed: bool = False) -> Floats:
    """L^-1 B, or L^-T B, as a new array in the order of B (n by k, or a vector). The factor is not copied."""
    solution = np.array(right, np.float64)
    columns = solution[:, None] if solution.ndim == 1 else solution
    factor = views.as_view(factor)
    # Each task reads the whole factor, so there are no more tasks than threads.
    cuts = shares(columns.shape[1], _least_share(factor.size // 2))
    _in_parallel(lambda span: views.solve_triangle(factor, columns[:, span], transposed), cuts)
    return solution


def clear_upper(matrix: Floats) -> Floats:
    """Set all above the diagonal to zero, and return the matrix."""
    for rows in spans(len(matrix), 128):
        matrix[rows, rows] = np.tril(matrix[rows, rows])
        matrix[rows, rows.stop :] = 0
    return matrix


def mirror(matrix: Floats) -> Floats:
    """Copy the lower triangle onto the upper, in blocks that fit the processor's cache, and return the matrix."""
    for rows in spans(len(matrix), 128):
        corner = matrix[rows, rows]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        for columns in spans(rows.start, 512):
            matrix[columns, rows] = matrix[rows, columns].T
    return matrix
