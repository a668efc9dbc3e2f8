"""Relationships given outright: as a matrix, which may be singular, as its inverse, or as a factor."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import eigh, lapack, solve_triangular

from vcest.io.matrices import NamedMatrix
from vcest.io.tables.text import Text
from vcest.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from vcest.linalg.dense import invert, mirror, pivoted_root
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.symbolic import analyse
from vcest.relationships.base import Precision, Relationship
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError

_WEAK_PIVOT = 1e-5  # of the largest: below it, an explicit inverse would cost too many digits
_INDEFINITE = 1e-3  # of the mean diagonal: a negative eigenvalue that rounding cannot explain


class Dense(Relationship):
    """A semi-definite K that can be built whole."""

    source: Path
    has_sparse_inverse = False
    remedy = (
        "With observed frequencies the last animal always does. Set genotypes.frequencies, or give a pedigree and add "
        "--save Gblend to invert the blended G. reml, blup and reliability need no inverse."
    )

    def build(self) -> Array:
        """K, as a new array."""
        return self.block(np.arange(self.size))

    def between(self, rows: Array, columns: Array) -> Array:
        return self.columns(columns)[rows]

    def inverse(self) -> tuple[Array, float]:
        """K^-1 and log |K|."""
        try:
            return invert(self.build(), least_pivot=1e-9)
        except NotPositiveDefiniteError as error:
            animal = self.ids[error.equation]
            raise InputError(
                f"{self.source}: G has no inverse, since animal {animal} follows from those before it. {self.remedy}"
            ) from None

    @cached_property
    def precision(self) -> Precision:
        """K^-1 over as many levels as K has rank; the other levels follow from those exactly."""
        matrix = self.build()
        with journal.phase("inverting the relationship"):
            root, order = pivoted_root(matrix)
            rank, pivots = root.shape[1], root.diagonal() ** 2
            if pivots[-1] < _WEAK_PIVOT * pivots[0] or self.size > 2 * rank:
                return independent(root[np.argsort(order)])
            loadings = solve_triangular(root[:rank], root[rank:].T, trans="T", lower=True).T
            inverse = mirror(lapack.dpotri(root[:rank], lower=True, overwrite_c=True)[0])
            block = np.arange(rank) if rank < self.size else order
            empty = sparse.csr_array((rank, rank))
            return Precision(empty, float(np.log(pivots).sum()), block, inverse, order[:rank], order[rank:], loadings)

    @cached_property
    def outline(self) -> Precision:
        if 2 * self.rank_bound < self.size:
            return Precision(sparse.csr_array((self.rank_bound,) * 2), 0.0, derived=np.arange(self.size))
        return Precision(sparse.csr_array((self.size,) * 2), 0.0, np.arange(self.size))

    def precision_cost(self) -> Cost:
        n = self.size
        return self.block_cost(n).released() + arithmetic(1.5 * n**3, 2 * n * n, n * min(n, self.rank_bound))


class Given(Dense):
    def __init__(self, matrix: NamedMatrix, source: Path) -> None:
        self.ids, self.source = matrix.ids, source
        self.matrix = semi_definite(matrix.dense(), source)

    @property
    def may_be_singular(self) -> bool:
        return True

    def multiply(self, v: Array) -> Array:
        return self.matrix @ v

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def columns(self, levels: Array) -> Array:
        return self.matrix[levels].T

    def block(self, levels: Array) -> Array:
        return self.matrix[np.ix_(levels, levels)]


def semi_definite(matrix: Array, source: object) -> Array:
    """The matrix, with negative eigenvalues that rounding can explain set to zero. Larger ones are refused."""
    mean = matrix.diagonal().mean()
    lifted = matrix.copy()
    lifted[np.diag_indices(len(matrix))] += 1e-11 * mean
    if not lapack.dpotrf(lifted.T, clean=False, overwrite_a=True)[1]:
        return matrix
    del lifted
    values, vectors = eigh(matrix, overwrite_a=True)
    vectors *= np.sqrt(non_negative(values, source))
    return vectors @ vectors.T


def non_negative(eigenvalues: Array, source: object, mean: float | None = None) -> Array:
    least, mean = eigenvalues.min(), eigenvalues.mean() if mean is None else mean
    if mean <= 0 or least < -_INDEFINITE * mean:
        raise InputError(
            f"{source}: the matrix is not positive semi-definite: it has an eigenvalue of {least:.3g}, against a mean "
            f"diagonal of {mean:.3g}. Look for wrong or missing entries, or write it with more digits."
        )
    if least < -1e-8 * mean:
        journal.warn(f"{source}: negative eigenvalues down to {least:.2g} are taken for rounding and set to zero.")
    return np.maximum(eigenvalues, 0)


def independent(root: Array) -> Precision:
    """u = L w with independent w, for K = L L'."""
    return Precision(sparse.eye_array(root.shape[1], format="csr"), 0.0, derived=np.arange(len(root)), loadings=root)


class Factored(Relationship):
    has_sparse_inverse = False

    def __init__(self, ids: Text, z: Array) -> None:
        self.ids, self.z = ids, np.linalg.qr(z.T).R.T if z.shape[1] > len(z) else z

    @property
    def rank_bound(self) -> int:
        return int(self.z.shape[1])

    def multiply(self, v: Array) -> Array:
        return self.z @ (self.z.T @ v)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->i", self.z, self.z)

    def root(self, levels: Array) -> Array:
        return self.z[levels]

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        return self.z @ rng.normal(size=(self.rank_bound, columns))

    def block(self, levels: Array) -> Array:
        return self.z[levels] @ self.z[levels].T

    @cached_property
    def precision(self) -> Precision:
        return independent(self.z)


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

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        return self._factor.backward(rng.normal(size=(self.size, columns)))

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
