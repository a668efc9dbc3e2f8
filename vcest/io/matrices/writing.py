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


def write_matrix(stem: Path, matrix: NamedMatrix, form: str | None) -> None:
    """Write ``stem`` plus the endings of the format. A sparse matrix is always text."""
    if not isinstance(matrix.values, np.ndarray):
        form = "text"
    form = form or ("text" if len(matrix.ids) <= TEXT_UP_TO else "gcta")
    {"text": _write_triplets, "gcta": _write_gcta, "npy": _write_npy}[form](stem, matrix)


def _write_triplets(stem: Path, matrix: NamedMatrix) -> None:
    ids, values, n = matrix.ids, matrix.values, len(matrix.ids)

    def lower(rows: slice) -> list[Text]:
        if isinstance(values, np.ndarray):
            i, j = np.tril_indices(rows.stop - rows.start, rows.start, n)
            entries = values[rows][i, j]
        else:
            part = sparse.tril(values[rows], rows.start, format="coo")
            i, j, entries = part.row, part.col, part.data
        return [ids.take(i + rows.start), ids.take(j), pa.array(entries)]

    with stem.with_suffix(".txt").open("wb") as handle:
        handle.write(b"id1\tid2\tvalue\n")
        write_pieces(handle, lower, spans(n, ROWS_IN_A_PIECE * n // max(values.size, 1)))


def _write_ids(path: Path, columns: list[Text]) -> None:
    with path.open("wb") as handle:
        write_rows(handle, columns)


def _write_gcta(stem: Path, matrix: NamedMatrix) -> None:
    families = matrix.families or FamilyIds(matrix.ids, matrix.ids)
    _write_ids(stem.with_suffix(".grm.id"), [families.family, families.individual])
    counts = np.full(len(matrix.ids), max(matrix.markers, 1), "<f4")
    with (
        stem.with_suffix(".grm.bin").open("wb", 1 << 20) as values,
        stem.with_suffix(".grm.N.bin").open("wb", 1 << 20) as markers,
    ):
        for i, row in enumerate(matrix.values):
            values.write(row[: i + 1].astype("<f4").data)
            markers.write(counts[: i + 1].data)


def _write_npy(stem: Path, matrix: NamedMatrix) -> None:
    _write_ids(stem.with_suffix(".ids"), [matrix.ids])
    np.save(stem.with_suffix(".npy"), matrix.values)
