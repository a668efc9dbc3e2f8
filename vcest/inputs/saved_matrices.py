"""G from a matrix that preGSf90 has saved. Its rows are numbered as the lines of the SNP file."""

from pathlib import Path

import numpy as np

from vcest.io.matrices.named import NamedMatrix
from vcest.io.matrices.reading import read_matrix
from vcest.io.samples import distinct_ids
from vcest.io.tables.grid import Grid
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, counting, first_few, lookup
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.dense import invert
from vcest.params.schema.genotypes import Genotypes
from vcest.pedigree.a22 import A22
from vcest.relationships.dense import Dense
from vcest.relationships.given import GivenMatrix
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, counted
from vcest.runtime.finding import Finding

_TRIAL_VECTORS = 8
_LARGEST_DIFFERENCE = 0.02  # relative; a matrix that was saved as text has few digits


class _Difference(GivenMatrix):
    """G^-1 - A22^-1 as it was read. It names the genotyped animals until A22 is known, and is no relationship."""

    def __init__(self, matrix: NamedMatrix, source: Path) -> None:
        self.ids = matrix.ids
        self.source = source
        self.matrix = matrix.dense()


def saved_g(settings: Genotypes) -> Dense:
    """As ``genotypes.matrix_of`` says. An animal that quality control removed has a row of the identity, and goes."""
    assert settings.matrix and settings.ids
    path = settings.matrix
    ids, values = _read_numbered(path, settings.ids)
    if settings.matrix_of == "GimA22i":
        return _Difference(NamedMatrix(ids, values), path)
    is_removed = (np.count_nonzero(values, axis=1) == 1) & (values.diagonal() == 1)
    if is_removed.any() and not is_removed.all():
        journal.note(f"{path}: {first_few(ids.filter(is_removed))} with a row of the identity, taken as not genotyped")
        ids = ids.filter(~is_removed)
        values = values[np.ix_(~is_removed, ~is_removed)]
    return GivenMatrix(NamedMatrix(ids, _inverse(values, path) if settings.matrix_of == "Ginv" else values), path)


def require_saved_g(settings: Genotypes, g: Dense) -> None:
    """The file of ``genotypes.agrees_with`` must hold this G or its inverse. That is tried on random vectors."""
    path = settings.agrees_with
    if not path or not settings.file:
        return
    ids, values = _read_numbered(path, settings.ids or settings.file)
    rows = lookup(g.ids, ids)
    v = np.random.default_rng(0).normal(size=(len(rows), _TRIAL_VECTORS))
    gv = g.multiply(v)

    def distance(x: Floats, expected: Floats) -> float:
        padded = np.zeros((len(values), _TRIAL_VECTORS))
        padded[rows] = x
        return float(np.linalg.norm((values @ padded)[rows] - expected) / np.linalg.norm(expected))

    difference = min(distance(v, gv), distance(gv, v))
    if difference > _LARGEST_DIFFERENCE:
        problem = (
            f"{path} differs by {difference:.0%} from the G, or its inverse, that {settings.file} gives with these "
            "options, and marker effects need the G of their markers."
        )
        remedy = "Copy the options of the run that saved it, such as AlphaBeta, or remove the option that reads it."
        findings.refuse(Finding("saved_g_differs", problem, remedy, path))


def _read_numbered(path: Path, id_file: Path) -> tuple[Text, Floats]:
    """The matrix, and the ID of each of its rows."""
    matrix = read_matrix(path)
    names = distinct_ids(Table(Grid(id_file, headed=False), ["id"], 0, wider=True), 0)
    lines = lookup(matrix.ids, counting(len(names)))
    if len(lines) != len(names) or (lines < 0).any():
        raise InputError(
            f"{path} has {counted(len(lines), 'row')}, which must be numbered from 1 as the {len(names):,} lines of "
            f"{id_file}. Give the files of one run."
        )
    return names.take(lines), matrix.dense()


def from_difference(difference: Dense, a22: A22) -> Dense:
    """The G that has this G^-1 - A22^-1."""
    g_inverse = difference.build() + a22.inverse()[0]
    return GivenMatrix(NamedMatrix(difference.ids, _inverse(g_inverse, difference.source)), difference.source)


def _inverse(g_inverse: Floats, path: Path) -> Floats:
    try:
        return invert(g_inverse)[0]
    except NotPositiveDefiniteError:
        raise InputError(
            f"{path}: this gives no positive definite G. Check that it is the matrix named, and from this pedigree."
        ) from None
