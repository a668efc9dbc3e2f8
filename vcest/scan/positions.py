"""The positions of a scan, each as a factor Z of its identity-by-descent (IBD) matrix Z Z'."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh

from vcest.genomic.markers import Markers
from vcest.io.matrices.reading import read_factor, read_matrix
from vcest.io.samples import distinct_ids
from vcest.io.source import require
from vcest.io.tables.table import Table, read_table
from vcest.io.tables.text import Text, encode, first_few, lookup
from vcest.linalg import tiles
from vcest.linalg.dense import eigenpairs, pivoted_root
from vcest.relationships.given import non_negative
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError, counted, suggestion
from vcest.scan.low_rank import principal_axes

_FORMS = ["matrix", "factor"]
_ZERO_EIGENVALUE = 1e-13  # of the largest
_FIRST_LANCZOS = 16  # eigenvalues; the number is doubled until it is enough
_LANCZOS_RANK = 12  # Lanczos pays while the rank is this many times the eigenvalues that it seeks


class _Root(NamedTuple):
    """A factor over the position's own IDs, and the trace of the whole matrix."""

    ids: Text
    z: Floats
    trace: float


@dataclass(frozen=True)
class Position(ABC):
    """``tau`` is scan.truncate: eigenvalues below that share of the largest are dropped."""

    name: str
    chromosome: str | None
    position: str | None

    @abstractmethod
    def _root(self, tau: float) -> _Root:
        """It has at least the eigenvalues that ``tau`` keeps."""

    def factor(self, record_ids: Text, tau: float) -> tuple[Floats, float]:
        """Z with a row for each record, and the share of the trace that it keeps. A record without an ID gets zeros."""
        try:
            ids, z, trace = self._root(tau)
            rows = _rows_of(record_ids, ids)
        except InputError as error:
            raise InputError(f"position {self.name}: {error}") from None
        values, vectors = principal_axes(z)
        keep = values > max(tau, _ZERO_EIGENVALUE) * values.max(initial=0)
        if not keep.all():
            z = z @ vectors[:, keep]
        trace_kept = float(values[keep].sum() / trace) if trace else 1.0
        return z[rows] * (rows >= 0)[:, None], trace_kept


def _rows_of(record_ids: Text, ids: Text) -> Indices:
    """Each record's place among a position's IDs, or -1 if it has no ID. Refuses an ID that is not among them."""
    rows = lookup(record_ids, ids)
    absent, _ = encode(record_ids.filter(rows < 0).drop_null())
    if len(absent):
        raise InputError(
            f"it lacks {counted(len(absent), 'recorded ID')}: {first_few(absent)}; its own are {first_few(ids, 3)}. "
            "Add them, or remove their records."
        )
    return rows


@dataclass(frozen=True)
class FromFile(Position):
    """The user's IBD matrix, or a factor of it."""

    path: Path
    is_factor: bool

    def _root(self, tau: float) -> _Root:
        if self.is_factor:
            ids, z = read_factor(self.path)
            return _Root(ids, z, float(np.vdot(z, z)))
        matrix = read_matrix(self.path)
        dense = matrix.dense()
        return _Root(matrix.ids, matrix_root(dense, tau, self.path), float(dense.trace()))


def matrix_root(matrix: Floats, tau: float, source: object) -> Floats:
    """By the cheapest of three ways: a pivoted factor that stops at the rank, Lanczos for a few eigenvalues, or all."""
    root, order = pivoted_root(matrix.copy())
    root = root[np.argsort(order)]
    is_semi_definite = np.abs(matrix - tiles.gram(root)).max() <= 1e-9 * matrix.diagonal().max()
    if not is_semi_definite:
        values, vectors = eigenpairs(matrix.copy())
        # Rounding that makes some eigenvalues negative makes as many positive, and those are no signal either.
        keep = non_negative(values, source) > 2 * max(-values[0], 0)
        return vectors[:, keep] * np.sqrt(values[keep])
    count = _FIRST_LANCZOS
    while tau and _LANCZOS_RANK * count < root.shape[1]:
        values, vectors = eigsh(matrix, count, v0=np.random.default_rng(0).normal(size=len(matrix)))
        if values[0] < tau * values[-1]:
            return vectors * np.sqrt(np.maximum(values, 0))
        count *= 2
    return root


@dataclass(frozen=True)
class Window(Position):
    """Neighbouring markers. Their matrix is scaled as G is, but over the window's markers alone."""

    markers: Markers
    members: Indices

    def _root(self, tau: float) -> _Root:
        p = self.markers.frequency[self.members]
        expected_diagonal = float(2 * (p * (1 - p)) @ self.markers.scale[self.members] ** 2)
        z = self.markers.zt_rows(self.members).T / np.sqrt(max(expected_diagonal, 1e-300))
        return _Root(self.markers.calls.ids, z, float(np.vdot(z, z)))


def windows(markers: Markers, size: int, step: int) -> list[Position]:
    """Each is named for its first and last marker, and placed at its middle one."""
    calls = markers.calls
    positions: list[Position] = []
    for members in markers.windows(size, step):
        first, middle, last = markers.used[members[[0, len(members) // 2, -1]]].tolist()
        name = f"{calls.markers[first]}-{calls.markers[last]}"
        chromosome = calls.chromosomes[middle].as_py()
        positions.append(Window(name, chromosome, calls.positions[middle].as_py(), markers, members))
    return positions


def read_positions(path: Path) -> list[Position]:
    """From the table scan.positions. Its files are relative to it."""
    table = read_table(path, ["name", "file", "form"])
    chromosomes = _optional_column(table, "chromosome")
    places = _optional_column(table, "position")
    names = distinct_ids(table, "name").to_pylist()
    lines = zip(names, table.text("file").to_pylist(), table.text("form").to_pylist())
    positions: list[Position] = []
    for row, (name, file, form) in enumerate(lines):
        if form not in _FORMS:
            raise InputError(f"{table.where(row)}: position {name} has the form '{form}'. {suggestion(form, _FORMS)}")
        try:
            file_path = require(path.parent / file)
        except InputError as error:
            raise InputError(f"{table.where(row)}: position {name}: {error}") from None
        positions.append(FromFile(name, chromosomes[row], places[row], file_path, is_factor=form == "factor"))
    return positions


def _optional_column(table: Table, name: str) -> list[str | None]:
    if table.find(name) is None:
        return [None] * len(table)
    return table.labels(name).to_pylist()
