"""A22, the relationships among the genotyped animals, and its inverse, as products only."""

from functools import cached_property

import numpy as np

from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.krylov import solve_closely
from vcest.linalg.symbolic import Analysis, analyse
from vcest.pedigree.a_matrix import AMatrix
from vcest.runtime import journal
from vcest.runtime.arrays import Array

MOST_FACTOR_BYTES = 2e9
"""Past this, the ancestors' equations are solved by iteration."""


class A22:
    """Only the genotyped animals' ancestors take part: block 1 below is those without genotypes."""

    def __init__(self, a: AMatrix, genotyped: Array) -> None:
        self.a, self.places = a.behind(genotyped)
        self.others = np.setdiff1d(np.arange(self.a.size), self.places, assume_unique=True)

    def multiply(self, v: Array) -> Array:
        x = np.zeros((self.a.size, v.shape[1]))
        x[self.places] = v
        return self.a.multiply(x)[self.places]

    def diagonal(self) -> Array:
        return self.a.variances[self.places]

    def block(self, rows: Array | slice = slice(None), columns: Array | None = None) -> Array:
        with journal.phase("A22"):
            return self.a.block(self.places[rows], None if columns is None else self.places[columns])

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The blocks A^11, A^12 and A^22 of the inverse."""
        inverse = self.a.inverse()
        top = inverse[self.others]
        return top[:, self.others], top[:, self.places], inverse[self.places][:, self.places]

    @cached_property
    def analysis(self) -> Analysis:
        with journal.phase("ordering"):
            return analyse(self._parts[0], np.arange(len(self.others)))

    @cached_property
    def _factor(self) -> Cholesky | None:
        if self.analysis.bytes > MOST_FACTOR_BYTES:
            return None
        with journal.phase("factorising the ancestors"):
            matrix = PanelMatrix(self.analysis.layout)
            matrix.add_kronecker(np.arange(len(self.others))[:, None], self._parts[0], np.ones((1, 1)))
            return Cholesky(matrix)

    def solve(self, v: Array) -> Array:
        """A22^-1 V = (A^22 - A^21 (A^11)^-1 A^12) V."""
        first, between, second = self._parts
        if self._factor:
            return second @ v - between.T @ self._factor.solve(between @ v)
        diagonal = first.diagonal()[:, None]
        return second @ v - between.T @ solve_closely(first.__matmul__, lambda r: r / diagonal, between @ v, "A22")

    @cached_property
    def rough_diagonals(self) -> tuple[Array, Array]:
        """For preconditioning: about the diagonals of A22^-1, and of what the ancestors add to make A^22."""
        first, between, second = self._parts
        absorbed = (between * between).T @ (1 / first.diagonal())
        return np.maximum(second.diagonal() - absorbed, 1 / self.diagonal()), absorbed
