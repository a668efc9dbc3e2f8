"""Symmetric matrices with IDs, written as triplets, in GCTA's binary form or in NumPy's."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse

from vcest.io.matrices.named import NamedMatrix
from vcest.io.samples import FamilyIds
from vcest.io.tables.text import Text
from vcest.io.tables.writing import ROWS_IN_A_PIECE, write_pieces, write_rows
from vcest.runtime.arrays import spans

TEXT_UP_TO = 2000
"""The largest order of a dense matrix that is written as text unasked."""

_BUFFER_BYTES = 1 << 20


def write_matrix(stem: Path, matrix: NamedMatrix, form: str | None) -> None:
    """Write ``stem`` plus the endings of the form: text, gcta or npy. A sparse matrix is always text."""
    if not isinstance(matrix.values, np.ndarray):
        form = "text"
    if not form:
        form = "text" if len(matrix.ids) <= TEXT_UP_TO else "gcta"
    writers = {"text": _write_triplets, "gcta": _write_gcta, "npy": _write_npy}
    writers[form](stem, matrix)


def _write_triplets(stem: Path, matrix: NamedMatrix) -> None:
    """The lower triangle by rows; of a sparse matrix, only the entries that it holds."""
    values = matrix.values
    order = len(matrix.ids)

    def lower_triangle(rows: slice) -> list[Text]:
        if isinstance(values, np.ndarray):
            row, column = np.tril_indices(rows.stop - rows.start, rows.start, order)
            entries = values[rows][row, column]
        else:
            part = sparse.tril(values[rows], rows.start, format="coo")
            row, column = part.coords
            entries = part.data
        return [matrix.ids.take(row + rows.start), matrix.ids.take(column), pa.array(entries)]

    matrix_rows_in_a_piece = ROWS_IN_A_PIECE * order // max(values.size, 1)
    with stem.with_suffix(".txt").open("wb") as handle:
        handle.write(b"id1\tid2\tvalue\n")
        write_pieces(handle, lower_triangle, spans(order, matrix_rows_in_a_piece))


def _write_ids(path: Path, columns: list[Text]) -> None:
    with path.open("wb") as handle:
        write_rows(handle, columns)


def _write_gcta(stem: Path, matrix: NamedMatrix) -> None:
    """The lower triangle, the number of markers behind each entry, and the IDs. Without families, each ID is one."""
    families = matrix.families or FamilyIds(matrix.ids, matrix.ids)
    _write_ids(stem.with_suffix(".grm.id"), [families.family, families.individual])
    marker_counts = np.full(len(matrix.ids), max(matrix.markers, 1), "<f4")
    with (
        stem.with_suffix(".grm.bin").open("wb", _BUFFER_BYTES) as values_file,
        stem.with_suffix(".grm.N.bin").open("wb", _BUFFER_BYTES) as counts_file,
    ):
        for i, row in enumerate(matrix.values):
            values_file.write(row[: i + 1].astype("<f4").data)
            counts_file.write(marker_counts[: i + 1].data)


def _write_npy(stem: Path, matrix: NamedMatrix) -> None:
    _write_ids(stem.with_suffix(".ids"), [matrix.ids])
    np.save(stem.with_suffix(".npy"), matrix.values)
