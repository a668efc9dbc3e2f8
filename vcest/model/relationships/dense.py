"""Relationships given outright: as a matrix, which may be singular, as its inverse, or as a factor."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, solve_triangular

from vcest.genomic.markers import Markers
from vcest.genomic.matrix import genomic_matrix
from vcest.io.matrices import NamedMatrix
from vcest.io.text import Text
from vcest.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from vcest.linalg.dense import invert, pivoted_root
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.symbolic import analyse
from vcest.model.relationships.base import Precision, Relationship
from vcest.runtime import journal
from vcest.runtime.arrays import Array, spans
from vcest.runtime.errors import InputError

_WEAK_PIVOT = 1e-5  # of the largest: below it, an explicit inverse would cost too many digits
_INDEFINITE = 1e-3  # of the mean diagonal: a negative eigenvalue that rounding cannot explain


class Dense(Relationship):
    """``build`` returns K as a new array. It is not called before numbers are needed."""

    def __init__(self, ids: Text, build: Callable[[], Array], source: Path) -> None:
        self.ids, self.build, self.source = ids, build, source

    @cached_property
    def matrix(self) -> Array:
        return self.build()

    def multiply(self, v: Array) -> Array:
        return self.matrix @ v

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def block(self, levels: Array) -> Array:
        return self.matrix[np.ix_(levels, levels)]

    @cached_property
    def precision(self) -> Precision:
        """K^-1 over as many levels as K has rank; the other levels follow from those exactly."""
        with journal.phase("inverting the relationship"):
            root, order = pivoted_root(self.matrix)
            rank = root.shape[1]
            free, derived, pivots = order[:rank], order[rank:], root.diagonal() ** 2
            if not rank or not self._accounts_for(root[rank:], derived):
                return independent(self._spectral_root())
            if pivots[-1] < _WEAK_PIVOT * pivots[0] or len(derived) > rank:
                return independent(root[np.argsort(order)])
            loadings = solve_triangular(root[:rank], root[rank:].T, trans="T", lower=True).T
            del root
            free = free if len(derived) else np.arange(rank)
            inverse, log_determinant = invert(self.block(free))
            empty = sparse.csr_array((rank, rank))
            return Precision(empty, log_determinant, np.arange(rank), inverse, free, derived, loadings)

    def _accounts_for(self, root: Array, levels: Array) -> bool:
        gaps = (self.matrix[np.ix_(levels[span], levels)] - root[span] @ root.T for span in spans(len(levels), 512))
        return all(np.abs(gap).max() <= 1e-8 * self.diagonal().max() for gap in gaps)

    def _spectral_root(self) -> Array:
        values, vectors = eigh(self.matrix)
        keep = semi_definite(values, self.source) > 0
        return vectors[:, keep] * np.sqrt(values[keep])


class Genomic(Dense):
    def __init__(self, markers: Markers) -> None:
        super().__init__(markers.calls.ids, self._build, markers.calls.path)
        self.markers = markers

    def _build(self) -> Array:
        with journal.phase("G"):
            return genomic_matrix(self.markers)


def semi_definite(eigenvalues: Array, source: object) -> Array:
    """The eigenvalues of a relationship, with those that are rounding error set to zero."""
    least, mean = eigenvalues.min(), eigenvalues.mean()
    if mean <= 0 or least < -_INDEFINITE * mean:
        raise InputError(
            f"{source}: the matrix is not positive semi-definite: it has an eigenvalue of {least:.3g}, against a mean "
            f"diagonal of {mean:.3g}. Look for wrong or missing entries, or write it with more digits."
        )
    if least < -1e-8 * mean:
        journal.warn(f"{source}: negative eigenvalues down to {least:.2g} are taken for rounding and set to zero.")
    return np.where(eigenvalues > len(eigenvalues) * np.finfo(float).eps * eigenvalues.max(), eigenvalues, 0)


def independent(root: Array) -> Precision:
    """u = L w with independent w, for K = L L'."""
    return Precision(sparse.eye_array(root.shape[1], format="csr"), 0.0, derived=np.arange(len(root)), loadings=root)


class Factored(Relationship):
    def __init__(self, ids: Text, z: Array) -> None:
        self.ids, self.z = ids, z

    def multiply(self, v: Array) -> Array:
        return self.z @ (self.z.T @ v)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.z, self.z)

    def block(self, levels: Array) -> Array:
        return self.z[levels] @ self.z[levels].T

    @cached_property
    def precision(self) -> Precision:
        wide = self.z.shape[1] > len(self.z)
        return independent(np.linalg.qr(self.z.T).R.T if wide else self.z)


class Inverse(Relationship):
    """K^-1 is given. Whatever else is asked of K comes from its sparse factor."""

    def __init__(self, inverse: NamedMatrix, source: Path) -> None:
        self.ids, self.source = inverse.ids, source
        self._inverse = sparse.csr_array(inverse.values)

    def _factorise(self) -> Cholesky:
        levels = np.arange(self.size)
        matrix = PanelMatrix(analyse(self._inverse, levels).layout)
        matrix.add_kronecker(levels[:, None], self._inverse, np.ones((1, 1)))
        scale = np.sqrt(np.abs(matrix.diagonal()))
        try:
            factor = Cholesky(matrix)
            if len(weak := np.flatnonzero(matrix.diagonal() < 1e-6 * scale)):
                raise NotPositiveDefiniteError(int(weak[0]))
        except NotPositiveDefiniteError as error:
            raise InputError(
                f"{self.source}: the inverse is not positive definite, as shows at {self.ids[error.equation]}. "
                "Look for wrong or missing entries, or give the relationship itself as {matrix: FILE}."
            ) from None
        return factor

    @cached_property
    def _factor(self) -> Cholesky:
        return self._factorise()

    def multiply(self, v: Array) -> Array:
        return self._factor.solve(v)

    @cached_property
    def _diagonal(self) -> Array:
        return self._factorise().into_inverse().diagonal()

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def precision(self) -> Precision:
        n, log_determinant = self.size, -self._factor.log_determinant
        if self._inverse.nnz > n * n / 4:
            return Precision(sparse.csr_array((n, n)), log_determinant, np.arange(n), self._inverse.toarray())
        return Precision(self._inverse, log_determinant)
