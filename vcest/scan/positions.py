"""The positions of a scan, each as a factor Z of its identity-by-descent matrix over the records."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import eigsh

from vcest.genomic.markers import Markers
from vcest.io.matrices import distinct_ids, read_factor, read_matrix
from vcest.io.source import require
from vcest.io.tables.table import read_table
from vcest.io.tables.text import Text, encode, lookup, some
from vcest.linalg import tiles
from vcest.linalg.dense import eigenpairs, pivoted_root
from vcest.relationships.given import non_negative
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted, suggestion


@dataclass(frozen=True)
class Position(ABC):
    name: str
    chromosome: str | None
    position: str | None

    @abstractmethod
    def _root(self, tau: float) -> tuple[Text, Array, float]:
        """IDs, a factor with at least the eigenvalues from tau times the largest, and the matrix's trace."""

    def factor(self, ids: Text, tau: float) -> tuple[Array, float]:
        """The rows of these IDs, with eigenvalues below ``tau`` times the largest dropped; and the share of the trace
        kept.
        """
        try:
            own, z, trace = self._root(tau)
            rows = lookup(ids, own)
            if len(absent := encode(ids.filter(rows < 0).drop_null())[0]):
                raise InputError(
                    f"it lacks {counted(len(absent), 'recorded ID')}: {some(absent)}; its own are {some(own, 3)}. "
                    "Add them, or remove their records."
                )
        except InputError as error:
            raise InputError(f"position {self.name}: {error}") from None
        values, vectors = np.linalg.eigh(z.T @ z)
        keep = values > max(tau, 1e-13) * values.max(initial=0)
        z = z if keep.all() else z @ vectors[:, keep]
        return z[rows] * (rows >= 0)[:, None], float(values[keep].sum() / trace) if trace else 1.0


@dataclass(frozen=True)
class FromFile(Position):
    path: Path
    is_factor: bool

    def _root(self, tau: float) -> tuple[Text, Array, float]:
        if self.is_factor:
            ids, z = read_factor(self.path)
            return ids, z, float(np.vdot(z, z))
        matrix = read_matrix(self.path)
        dense = matrix.dense()
        return matrix.ids, matrix_root(dense, tau, self.path), float(dense.trace())


def matrix_root(matrix: Array, tau: float, source: object) -> Array:
    """By the cheapest of three ways: a pivoted factor that stops at the rank, Lanczos for a few eigenvalues, or all."""
    n, (root, order) = len(matrix), pivoted_root(matrix.copy())
    root = root[np.argsort(order)]
    if np.abs(matrix - tiles.gram(root)).max() <= 1e-9 * matrix.diagonal().max():  # so it is semi-definite
        count = 16
        while tau and 12 * count < root.shape[1]:
            values, vectors = eigsh(matrix, count, v0=np.random.default_rng(0).normal(size=n))
            if values[0] < tau * values[-1]:
                return vectors * np.sqrt(np.maximum(values, 0))
            count *= 2
        return root
    values, vectors = eigenpairs(matrix.copy())
    # Rounding that makes some eigenvalues negative makes as many positive, and those are no signal either.
    keep = non_negative(values, source) > 2 * max(-values[0], 0)
    return vectors[:, keep] * np.sqrt(values[keep])


@dataclass(frozen=True)
class Window(Position):
    markers: Markers
    members: Array

    def _root(self, tau: float) -> tuple[Text, Array, float]:
        """Scaled as G is, but over the window's own markers."""
        p, scale = self.markers.frequency[self.members], self.markers.scale[self.members]
        z = self.markers.transposed(self.members).T / np.sqrt(max(float(2 * (p * (1 - p)) @ scale**2), 1e-300))
        return self.markers.calls.ids, z, float(np.vdot(z, z))


def windows(markers: Markers, size: int, step: int) -> list[Position]:
    """Each is named for its first and last marker, and placed at its middle one."""
    calls, found = markers.calls, list[Position]()
    for members in markers.windows(size, step):
        first, middle, last = markers.used[members[[0, len(members) // 2, -1]]].tolist()
        name = f"{calls.markers[first]}-{calls.markers[last]}"
        found.append(Window(name, calls.chromosomes[middle].as_py(), calls.positions[middle].as_py(), markers, members))
    return found


def read_positions(path: Path) -> list[Position]:
    """The files are relative to the table."""
    table, found = read_table(path, ["name", "file", "form"]), list[Position]()
    optional = [
        table.labels(name).to_pylist() if table.find(name) is not None else [None] * len(table)
        for name in ("chromosome", "position")
    ]
    for row, (name, file, form) in enumerate(
        zip(*(column.to_pylist() for column in (distinct_ids(table, "name"), table.text("file"), table.text("form"))))
    ):
        if form not in ("matrix", "factor"):
            raise InputError(
                f"{table.where(row)}: position {name} has the form '{form}'. {suggestion(form, ['matrix', 'factor'])}"
            )
        try:
            found.append(
                FromFile(name, optional[0][row], optional[1][row], require(path.parent / file), form == "factor")
            )
        except InputError as error:
            raise InputError(f"{table.where(row)}: position {name}: {error}") from None
    return found
