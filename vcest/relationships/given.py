"""Relationships that the user gives outright: as a matrix, which may be singular, as a factor, or as an inverse."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from vcest.io.matrices.named import NamedMatrix
from vcest.io.tables.text import Text
from vcest.linalg import tiles
from vcest.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from vcest.linalg.dense import eigenpairs
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.symbolic import analyse
from vcest.relationships.base import Relationship
from vcest.relationships.dense import Dense
from vcest.relationships.inverses import Precision
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError

_ROUNDED = 1e-3  # of the mean diagonal: the most negative eigenvalue that rounding can explain
_LARGEST_CHANGE = 0.1  # of the mean diagonal: the most that making a matrix semi-definite may change an entry
_NEGLIGIBLE = 1e-8  # of the mean diagonal: a negative eigenvalue that is not worth a warning


class GivenMatrix(Dense):
    """K is given."""

    def __init__(self, matrix: NamedMatrix, source: Path) -> None:
        self.ids = matrix.ids
        self.source = source
        self.matrix = _semi_definite(matrix.dense(), matrix.ids, source)

    @property
    def may_be_singular(self) -> bool:
        return True

    def multiply(self, v: Floats) -> Floats:
        return tiles.product(self.matrix, v)

    def diagonal(self) -> Floats:
        return self.matrix.diagonal()

    def columns(self, levels: Indices) -> Floats:
        return self.matrix[levels].T

    def block(self, levels: Indices) -> Floats:
        return self.matrix[np.ix_(levels, levels)]


def _is_semi_definite(matrix: Floats) -> bool:
    lifted = matrix.copy()
    lifted[np.diag_indices(len(matrix))] += 1e-11 * matrix.diagonal().mean()
    try:
        tiles.cholesky(lifted)
    except NotPositiveDefiniteError:
        return False
    return True


def _semi_definite(matrix: Floats, ids: Text, source: Path) -> Floats:
    """The nearest positive semi-definite matrix: negative eigenvalues are set to zero, if that changes little.

    Rounding causes such eigenvalues, and so does leaving out missing calls pair by pair, as PLINK and GCTA do. Those
    spread a small change over all entries. A wrong entry needs a large change in a few, and is refused.
    """
    if _is_semi_definite(matrix):
        return matrix
    values, vectors = eigenpairs(matrix)
    mean_diagonal = values.mean()
    # What is added is semi-definite, so its largest entry is on its diagonal.
    changes = np.einsum("ij,ij,j->i", vectors, vectors, np.maximum(-values, 0))
    if mean_diagonal <= 0 or changes.max() > _LARGEST_CHANGE * mean_diagonal:
        raise _indefinite(values, source, f", above all those of {ids[int(changes.argmax())]}")
    if values[0] < -_NEGLIGIBLE * mean_diagonal:
        journal.warn(
            f"{source}: the matrix has negative eigenvalues, down to {values[0]:.2g}, as rounding or missing calls "
            f"cause. They are set to zero, which changes no entry by more than {changes.max():.2g}."
        )
    vectors *= np.sqrt(np.maximum(values, 0))
    return tiles.gram(vectors)


def _indefinite(eigenvalues: Floats, source: object, suspect: str = "") -> InputError:
    return InputError(
        f"{source}: the matrix is not positive semi-definite: it has an eigenvalue of {eigenvalues.min():.3g}, against "
        f"a mean diagonal of {eigenvalues.mean():.3g}. Look for wrong or missing entries{suspect}, or write it with "
        "more digits."
    )


def non_negative(eigenvalues: Floats, source: object) -> Floats:
    """All of a matrix's eigenvalues, with the negative ones set to zero if rounding can explain them."""
    least = eigenvalues.min()
    mean = eigenvalues.mean()
    if mean <= 0 or least < -_ROUNDED * mean:
        raise _indefinite(eigenvalues, source)
    if least < -_NEGLIGIBLE * mean:
        journal.warn(f"{source}: negative eigenvalues down to {least:.2g} are taken for rounding and set to zero.")
    return np.maximum(eigenvalues, 0)


class GivenFactor(Relationship):
    """K = Z Z', with Z given as levels by columns."""

    has_sparse_inverse = False

    def __init__(self, ids: Text, z: Floats) -> None:
        self.ids = ids
        if z.shape[1] > len(z):
            z = np.linalg.qr(z.T).R.T  # a square factor of the same K
        self.z = z

    @property
    def rank_bound(self) -> int:
        return int(self.z.shape[1])

    def multiply(self, v: Floats) -> Floats:
        return tiles.product(self.z, tiles.product(self.z.T, v))

    def diagonal(self) -> Floats:
        return np.einsum("ij,ij->i", self.z, self.z)

    def root(self, levels: Indices) -> Floats:
        return self.z[levels]

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        return self.z @ rng.normal(size=(self.rank_bound, columns))

    def block(self, levels: Indices) -> Floats:
        return tiles.gram(self.z[levels])

    @cached_property
    def precision(self) -> Precision:
        return Precision.of_root(self.z)


class GivenInverse(Relationship):
    """K^-1 is given. Whatever else is asked of K comes from the sparse factor of that inverse."""

    def __init__(self, inverse: NamedMatrix, source: Path) -> None:
        self.ids = inverse.ids
        self.source = source
        self._inverse = sparse.csr_array(inverse.values)

    def _factorise(self) -> Cholesky:
        levels = np.arange(self.size)
        matrix = PanelMatrix(analyse(self._inverse, levels).layout)
        matrix.add_kronecker(levels[:, None], self._inverse, np.ones((1, 1)))
        scale = np.sqrt(np.abs(matrix.diagonal()))
        try:
            factor = Cholesky(matrix)
        except NotPositiveDefiniteError as error:
            raise self._not_definite(error.equation) from None
        weak_pivots = np.flatnonzero(matrix.diagonal() < 1e-6 * scale)  # the matrix now holds its factor
        if len(weak_pivots):
            raise self._not_definite(int(weak_pivots[0]))
        return factor

    def _not_definite(self, level: int) -> InputError:
        return InputError(
            f"{self.source}: the inverse is not positive definite, as shows at {self.ids[level]}. "
            "Look for wrong or missing entries, or give the relationship itself as {matrix: FILE}."
        )

    @cached_property
    def _factor(self) -> Cholesky:
        return self._factorise()

    def multiply(self, v: Floats) -> Floats:
        return self._factor.solve(v)

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        return self._factor.backward(rng.normal(size=(self.size, columns)))

    @cached_property
    def _diagonal(self) -> Floats:
        # Inverting spends a factor, so it gets one of its own.
        return self._factorise().into_inverse().diagonal()

    def diagonal(self) -> Floats:
        return self._diagonal

    @cached_property
    def precision(self) -> Precision:
        n = self.size
        log_determinant = -self._factor.log_determinant
        if self._inverse.nnz > n * n / 4:
            return Precision(sparse.csr_array((n, n)), log_determinant, np.arange(n), self._inverse.toarray())
        return Precision(self._inverse, log_determinant)
