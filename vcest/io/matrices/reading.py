"""Symmetric matrices with IDs, read from triplets, a square table, GCTA's binary form or NumPy's."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse

from vcest.io.matrices.named import NamedMatrix
from vcest.io.samples import distinct_ids
from vcest.io.source import require
from vcest.io.tables.grid import Grid
from vcest.io.tables.table import Table, read_plain, trimmed
from vcest.io.tables.text import Text, encode, lookup
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

_ASYMMETRY = 1e-6  # of the largest entry: what rounding in a text file can explain


def read_matrix(path: Path) -> NamedMatrix:
    if path.name.endswith(".grm.bin"):
        return _read_gcta(path)
    if path.suffix == ".npy":
        return _read_npy(path)
    grid = Grid(path)
    head = trimmed(grid.row(0))
    square = len(head) > 3 or (len(grid) in (2, 3, 4) and set(head[1 - len(grid) :]) == _row_ids(grid))
    return _read_square(grid, head) if square and not _is_triplet(head, grid) else _read_triplets(read_plain(grid))


def _row_ids(grid: Grid) -> set[str]:
    return set(grid.cells(slice(1, None), 0).to_pylist())


def _is_triplet(head: list[str], grid: Grid) -> bool:
    """Three lines of three cells fit both forms; only triplets can begin with a diagonal entry."""
    return len(head) == 3 == grid.widths[-1] and head[0] == head[1]


def read_factor(path: Path) -> tuple[Text, Array]:
    """The IDs and Z, from lines ``id z1 .. zk``."""
    table = read_plain(Grid(path))
    if len(table.names) < 2:
        raise InputError(f"{table.where(0)}: a factor file holds an ID and then numbers on each line.")
    return distinct_ids(table, 0), table.block(1)


def _read_triplets(table: Table) -> NamedMatrix:
    if len(table.names) != 3:
        raise InputError(f"{table.where(0)}: expected 'id id value' lines, or a square table with IDs around it.")
    ids, codes = encode(pa.concat_arrays([table.labels(0), table.labels(1)]))
    values, n = table.numbers(2), len(ids)
    low, high = np.sort(codes.reshape(2, -1), axis=0).astype(np.int64)
    _, first, pair = np.unique(high * n + low, return_index=True, return_inverse=True)
    clash = np.flatnonzero(np.abs(values - values[first][pair]) > _ASYMMETRY * np.abs(values).max())
    if len(clash):
        row, earlier = clash[0], first[pair[clash[0]]]
        raise InputError(
            f"{table.where(row)}: {ids[high[row]]} and {ids[low[row]]} have {values[row]:g} here but "
            f"{values[earlier]:g} on line {table.lines[earlier]}. The matrix must be symmetric: keep one."
        )
    if len(absent := np.setdiff1d(np.arange(n), low[low == high])):
        name = ids[absent[0]]
        raise InputError(f"{table.path}: {name} has no diagonal entry. Add the line '{name} {name} VALUE'.")
    lower = sparse.csr_array((values[first], (high[first], low[first])), (n, n))
    return NamedMatrix(ids, sparse.csr_array(lower + sparse.tril(lower, -1).T))


def _read_square(grid: Grid, head: list[str]) -> NamedMatrix:
    n = len(grid) - 1
    if len(head) not in (n, n + 1):
        raise InputError(
            f"{grid.path}: {len(head)} cells in the first row but {n} rows beneath it. A square table has the "
            "IDs in its first row and column; other matrices are given as 'id id value' lines."
        )
    table = Table(grid, ["id", *head[-n:]], 1)
    ids = distinct_ids(table, 0)
    order = lookup(ids, pa.array(head[-n:], ids.type))
    if (order < 0).any():
        row = int(order.argmin())
        raise InputError(f"{table.where(row)}: '{ids[row]}' is not in the first row. Give both the same IDs.")
    return _symmetric(ids, table.block(1)[:, order], grid.path)


def _symmetric(ids: Text, values: Array, path: Path) -> NamedMatrix:
    gap = np.abs(values - values.T)
    i, j = (int(k) for k in np.unravel_index(gap.argmax(), gap.shape))
    if not np.isfinite(gap[i, j]):
        raise InputError(f"{path}: the entry of {ids[i]} and {ids[j]} is not a number. Make the matrix again.")
    if gap[i, j] > _ASYMMETRY * np.abs(values).max():
        raise InputError(
            f"{path}: not symmetric: {ids[i]} and {ids[j]} have {values[i, j]:g} on one side and "
            f"{values[j, i]:g} on the other. Correct it."
        )
    np.add(values, values.T, out=gap)
    gap /= 2
    return NamedMatrix(ids, gap)


def _id_file(path: Path, columns: list[str]) -> Text:
    return distinct_ids(Table(Grid(path, separator="\t" if len(columns) == 1 else None), columns, 0), "id")


def _read_gcta(path: Path) -> NamedMatrix:
    size = require(path).stat().st_size
    ids = _id_file(path.with_suffix(".id"), ["family", "id"])
    n = len(ids)
    if size != 2 * n * (n + 1):
        raise InputError(
            f"{path}: {size:,} bytes, but the {n:,} IDs of its .grm.id need {2 * n * (n + 1):,}. "
            "It is cut short or belongs to other IDs: copy both again."
        )
    packed, values = np.fromfile(path, "<f4"), np.empty((n, n))
    for i in range(n):
        values[i, : i + 1] = values[: i + 1, i] = packed[i * (i + 1) // 2 :][: i + 1]
    return _symmetric(ids, values, path)


def _read_npy(path: Path) -> NamedMatrix:
    try:
        values = np.load(require(path), allow_pickle=False).astype(float, copy=False)
    except (ValueError, EOFError, AttributeError) as error:
        raise InputError(f"{path}: not a whole NumPy matrix ({error}). Save it again.") from None
    ids = _id_file(path.with_suffix(".ids"), ["id"])
    if values.shape != (len(ids),) * 2:
        raise InputError(
            f"{path}: its shape is {values.shape}, but its .ids file has {len(ids):,} IDs. Copy both again."
        )
    return _symmetric(ids, values, path)
