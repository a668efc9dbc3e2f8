"""What relationships without a sparse inverse share: G in all its forms, and a user's matrix."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from vcest.linalg import tiles
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.dense import invert, pivoted_root
from vcest.linalg.krylov import solve_closely
from vcest.linalg.tiles import mirror
from vcest.relationships.base import Relationship
from vcest.relationships.inverses import Precision
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.cost import Cost, arithmetic, streaming
from vcest.runtime.errors import InputError

LEAST_PIVOT = 1e-9
"""An animal that keeps less than this share of its diagonal, given some others, follows from them."""

_WEAK_PIVOT = 1e-5  # of the largest: below it, an explicit inverse would cost too many digits


def dense_product_cost(order: int, columns: int, times: float) -> Cost:
    """With few columns the time goes into reading the matrix."""
    return streaming(8.0 * order**2 * times) + arithmetic(2.0 * order**2 * columns * times)


class Dense(Relationship):
    """A positive semi-definite K that can be built whole. ``source`` is the file that it comes from."""

    source: Path
    has_sparse_inverse = False
    remedy_if_singular = (
        "With observed frequencies the last animal always does. Set genotypes.frequencies, or give a pedigree and add "
        "--save Gblend to invert the blended G. reml, blup and reliability need no inverse."
    )

    def build(self) -> Floats:
        """K, as a new array."""
        return self.block(np.arange(self.size))

    def mean(self) -> float:
        """Of all K's entries."""
        return float(self.multiply(np.ones((self.size, 1))).mean()) / self.size

    def between(self, rows: Indices, columns: Indices) -> Floats:
        """K between two sets of levels."""
        return self.columns(columns)[rows]

    def inverse(self) -> tuple[Floats, float]:
        """K^-1 as a new array, and log |K|."""
        try:
            with journal.phase("inverting G"):
                return invert(self.build(), LEAST_PIVOT)
        except NotPositiveDefiniteError as error:
            raise InputError(
                f"{self.source}: G has no inverse, since animal {self.ids[error.equation]} follows from those before "
                f"it. {self.remedy_if_singular}"
            ) from None

    def inverse_cost(self) -> Cost:
        return self.block_cost(self.size) + arithmetic(self.size**3)

    def product_cost(self, columns: int, times: float) -> Cost:
        """Of calling ``multiply`` so many times."""
        return dense_product_cost(self.size, columns, times)

    def solve(self, v: Floats) -> Floats:
        """K^-1 V, without the inverse."""
        return solve_closely(self.multiply, self._rough_solve, v, "G (is genotypes.blend above 0?)")

    def _rough_solve(self, v: Floats) -> Floats:
        """The preconditioner of ``solve``."""
        return self.rough_inverse_diagonal[:, None] * v

    @cached_property
    def rough_inverse_diagonal(self) -> Floats:
        """For preconditioning: about the diagonal of K^-1."""
        return 1 / self.diagonal()

    def in_single_precision(self) -> "Dense":
        return self

    def g_inverse_times(self, u: Floats, k_inverse_u: Floats) -> Floats:
        """G^-1 u from u and K^-1 u, without a solve. G is the tuned and blended matrix that K is made from."""
        return k_inverse_u

    @cached_property
    def precision(self) -> Precision:
        """K^-1 over as many levels as K has rank. The other levels follow from those exactly."""
        matrix = self.build()
        with journal.phase("inverting the relationship"):
            root, order = pivoted_root(matrix)
            rank = root.shape[1]
            pivots = root.diagonal() ** 2
            if pivots[-1] < _WEAK_PIVOT * pivots[0] or self.size > 2 * rank:
                return Precision.of_root(root[np.argsort(order)])
            triangle = np.ascontiguousarray(root[:rank])
            loadings = tiles.solve_triangle(triangle, root[rank:].T, transposed=True).T
            inverse = mirror(tiles.inverse_from_cholesky(triangle))
        return Precision(
            sparse.csr_array((rank, rank)),
            float(np.log(pivots).sum()),
            dense_unknowns=np.arange(rank) if rank < self.size else order,
            dense=inverse,
            free_levels=order[:rank],
            derived_levels=order[rank:],
            loadings=loadings,
        )

    @cached_property
    def precision_pattern(self) -> Precision:
        levels = np.arange(self.size)
        if 2 * self.rank_bound < self.size:
            return Precision(sparse.csr_array((self.rank_bound, self.rank_bound)), 0.0, derived_levels=levels)
        return Precision(sparse.csr_array((self.size, self.size)), 0.0, dense_unknowns=levels)

    def precision_cost(self) -> Cost:
        n = self.size
        return self.block_cost(n).released() + arithmetic(1.5 * n**3, 2 * n * n, n * min(n, self.rank_bound))
