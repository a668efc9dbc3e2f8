"""The diagonal of (D + G^-1)^-1 for diagonal D: algorithm A1 of Bermann, Lourenco and Misztal (2022).

G is written as B B' + M, with M diagonal, and B's rows are streamed in blocks. With s = 1 / (1 + D M), the information
on B's coefficients is S = I + B' D s B, and

    (D + G^-1)^-1 = M s + s B S^-1 B' s.

Memory is set by B's columns: the core with APY, and otherwise the animals or the markers, whichever are fewer.
"""

import tempfile

import numpy as np
from scipy.linalg import blas

from vcest.linalg import tiles
from vcest.relationships.base import FACTOR_ROWS, FactorRows, Relationship
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.cost import Cost, arithmetic


def block_inverse_cost(g: Relationship, components: int) -> Cost:
    columns = g.factor_columns
    flops = components * (2 * g.size + columns) * columns**2
    return g.factor_cost() + arithmetic(flops, components * columns**2 + 3 * min(g.size, FACTOR_ROWS) * columns)


def error_variances(g: Relationship, d: Floats, more_information: Floats | None = None) -> Floats:
    """The diagonal of (D + F F' + G^-1)^-1, for each column of ``d`` (animals by columns) as D.

    F is ``more_information``, animals by a few columns. B waits in a temporary file between the two passes.
    """
    f = np.empty((g.size, 0)) if more_information is None else more_information
    inverses: list[_BlockInverse] = []
    layout = []
    with tempfile.TemporaryFile() as spill, journal.phase("block inverse"):
        for rows in g.factor_rows():
            if not inverses:
                inverses = [_BlockInverse(column, f, rows.loadings.shape[1]) for column in d.T]
            for inverse in inverses:
                inverse.first_pass(rows)
            spill.write(np.ascontiguousarray(rows.loadings).data)
            layout.append((rows.levels, rows.loadings.shape, rows.remainders))
        for inverse in inverses:
            inverse.factorise()
        spill.seek(0)
        for levels, shape, remainders in layout:
            loadings = np.empty(shape)
            spill.readinto(loadings.data)
            for inverse in inverses:
                inverse.second_pass(FactorRows(levels, loadings, remainders))
    return np.column_stack([inverse.diagonal() for inverse in inverses])


class _BlockInverse:
    """E = (D + G^-1)^-1 for one D: its diagonal and E F, from two passes over the rows of B."""

    def __init__(self, d: Floats, f: Floats, columns: int) -> None:
        self._d = d
        self._f = f
        self._s = np.eye(columns)  # S, and after ``factorise`` the inverse of its Cholesky factor
        self._bt_f = np.zeros((columns, f.shape[1]))  # B' s F, and then that inverse times it
        self._diagonal = np.empty(len(d))
        self._e_f = np.empty(f.shape)

    def _shrinkage(self, rows: FactorRows) -> Floats:
        return 1 / (1 + self._d[rows.levels] * rows.remainders)

    def first_pass(self, rows: FactorRows) -> None:
        shrinkage = self._shrinkage(rows)
        tiles.add_gram(self._s, (rows.loadings * np.sqrt(self._d[rows.levels] * shrinkage)[:, None]).T)
        self._bt_f += rows.loadings.T @ (shrinkage[:, None] * self._f[rows.levels])

    def factorise(self) -> None:
        """With the factor inverted, the second pass is a triangular product, which is quicker than a solve."""
        tiles.clear_upper(tiles.invert_triangle(tiles.cholesky(self._s)))
        self._bt_f = self._s @ self._bt_f

    def second_pass(self, rows: FactorRows) -> None:
        shrinkage = self._shrinkage(rows)
        whitened = blas.dtrmm(1.0, self._s.T, rows.loadings.T, trans_a=True)
        explained_part = np.einsum("ij,ij->j", whitened, whitened)
        self._diagonal[rows.levels] = rows.remainders * shrinkage + shrinkage**2 * explained_part
        from_remainders = rows.remainders[:, None] * self._f[rows.levels]
        self._e_f[rows.levels] = shrinkage[:, None] * (from_remainders + whitened.T @ self._bt_f)

    def diagonal(self) -> Floats:
        """By Woodbury's identity, adding F F' takes E F (I + F'E F)^-1 F'E off E."""
        inner = np.eye(self._f.shape[1]) + self._f.T @ self._e_f
        return self._diagonal - np.einsum("ij,ji->i", self._e_f, np.linalg.solve(inner, self._e_f.T))
