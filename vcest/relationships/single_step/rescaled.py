"""BLUPF90's weights tau and omega, in H^-1 = A^-1 + tau G^-1 - omega A22^-1.

That is the ordinary H^-1 with another G, whose inverse is tau G^-1 + (1 - omega) A22^-1. Nothing dense is made here
until a method asks for it, and has stated its cost.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vcest.linalg import tiles
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.dense import invert
from vcest.linalg.krylov import conjugate_gradients, solve_closely
from vcest.pedigree.a22 import A22
from vcest.relationships.apy.matrix import Apy
from vcest.relationships.base import FactorRows, Relationship
from vcest.relationships.dense import Dense
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError

_DEFINITENESS_ITERATIONS = 300


def rescaled(g: Dense, a22: A22, subtracted: A22, tau: float, omega: float) -> Dense:
    """The G that gives H^-1 = A^-1 + tau ``g``^-1 - omega ``subtracted``^-1.

    ``subtracted`` is ``a22``, unless it accounts for inbreeding and A^-1 does not.
    """
    if omega == 1 and subtracted is a22:
        return g if tau == 1 else Scaled(g, tau)
    mixed = MixedInverses(g, a22, subtracted, tau, omega)
    mixed.check_definite()
    return mixed


def apy_in(g: Relationship) -> Apy | None:
    """The APY that this G is, or is made from."""
    if isinstance(g, FromG):
        return g.apy
    return g if isinstance(g, Apy) else None


class FromG(Dense):
    """A matrix that is made from G, and has its levels."""

    def __init__(self, g: Dense, tau: float) -> None:
        self.ids = g.ids
        self.source = g.source
        self.apy = apy_in(g)
        self.g = g
        self._tau = tau


class Scaled(FromG):
    """G / tau."""

    def multiply(self, v: Floats) -> Floats:
        return self.g.multiply(v) / self._tau

    def solve(self, v: Floats) -> Floats:
        return self._tau * self.g.solve(v)

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        return self.g.sample(rng, columns) / np.sqrt(self._tau)

    def diagonal(self) -> Floats:
        return self.g.diagonal() / self._tau

    @cached_property
    def rough_inverse_diagonal(self) -> Floats:
        return self._tau * self.g.rough_inverse_diagonal

    def block(self, levels: Indices) -> Floats:
        block = self.g.block(levels)
        block /= self._tau
        return block

    def block_cost(self, count: int) -> Cost:
        return self.g.block_cost(count)

    def inverse(self) -> tuple[Floats, float]:
        inverse, log_determinant = self.g.inverse()
        inverse *= self._tau
        return inverse, log_determinant - self.size * float(np.log(self._tau))

    @property
    def factor_columns(self) -> int:
        return self.g.factor_columns

    def factor_rows(self) -> Iterator[FactorRows]:
        for levels, loadings, remainders in self.g.factor_rows():
            yield FactorRows(levels, loadings / np.sqrt(self._tau), remainders / self._tau)

    def factor_cost(self) -> Cost:
        return self.g.factor_cost()

    def in_single_precision(self) -> Dense:
        g = self.g.in_single_precision()
        return self if g is self.g else Scaled(g, self._tau)

    def g_inverse_times(self, u: Floats, k_inverse_u: Floats) -> Floats:
        return k_inverse_u / self._tau


class MixedInverses(FromG):
    """The K with K^-1 = tau G^-1 - omega S^-1 + A22^-1, where S is the A22 that H^-1 subtracts.

    Products with K^-1 keep whatever sparsity G^-1 has. K's entries, its diagonal too, need the dense inverse.
    """

    def __init__(self, g: Dense, a22: A22, subtracted: A22, tau: float, omega: float) -> None:
        super().__init__(g, tau)
        self._a22 = a22
        self._subtracted = subtracted
        self._omega = omega

    @property
    def _a22_terms(self) -> list[tuple[float, A22]]:
        """The pedigree's part of K^-1, as weights with the matrices whose inverses they multiply."""
        if self._subtracted is self._a22:
            return [(1 - self._omega, self._a22)]
        return [(1.0, self._a22), (-self._omega, self._subtracted)]

    @property
    def _is_sum_of_definite(self) -> bool:
        return all(weight >= 0 for weight, _ in self._a22_terms)

    def _pedigree_part_times(self, v: Floats) -> Floats:
        return np.sum([weight * a22.solve(v) for weight, a22 in self._a22_terms], axis=0)

    def solve(self, v: Floats) -> Floats:
        return self._tau * self.g.solve(v) + self._pedigree_part_times(v)

    def g_inverse_times(self, u: Floats, k_inverse_u: Floats) -> Floats:
        return (k_inverse_u - self._pedigree_part_times(u)) / self._tau

    @cached_property
    def rough_inverse_diagonal(self) -> Floats:
        return self._tau * self.g.rough_inverse_diagonal + (1 - self._omega) * self._a22.rough_inverse_diagonal

    def multiply(self, v: Floats) -> Floats:
        """By iteration where APY makes K^-1 cheap to apply, and otherwise with the dense matrix."""
        if self.apy:
            return solve_closely(self.solve, self.g.multiply, v, "G, weighted by tau and omega")
        return tiles.product(self._matrix, v)

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        """K times a sample from K^-1, if APY makes that cheap; otherwise through a dense root."""
        if not (self.apy and self._is_sum_of_definite):
            return super().sample(rng, columns)
        from_inverse = np.sqrt(self._tau) * self.g.solve(self.g.sample(rng, columns))
        from_inverse += np.sqrt(1 - self._omega) * self._a22.solve(self._a22.sample(rng, columns))
        return self.multiply(from_inverse)

    def _dense_inverse(self) -> Floats:
        with journal.phase("H inverse"):
            inverse, _ = self.g.inverse()
            inverse *= self._tau
            for weight, a22 in self._a22_terms:
                term, _ = a22.inverse()
                term *= weight
                inverse += term
        return inverse

    def inverse(self) -> tuple[Floats, float]:
        inverse = self._dense_inverse()
        try:
            pivots = tiles.cholesky(inverse.copy()).diagonal()
        except NotPositiveDefiniteError:
            raise self._not_definite() from None
        return inverse, -2 * float(np.log(pivots).sum())

    def inverse_cost(self) -> Cost:
        return self.g.inverse_cost() + arithmetic(1.4 * self.size**3, self.size**2)

    @cached_property
    def _matrix(self) -> Floats:
        try:
            return invert(self._dense_inverse())[0]
        except NotPositiveDefiniteError:
            raise self._not_definite() from None

    def diagonal(self) -> Floats:
        return self._matrix.diagonal()

    def diagonal_cost(self) -> Cost:
        return self.inverse_cost() + arithmetic(self.size**3)

    def columns(self, levels: Indices) -> Floats:
        return self._matrix[levels].T

    def block(self, levels: Indices) -> Floats:
        return self._matrix[np.ix_(levels, levels)]

    def block_cost(self, count: int) -> Cost:
        return self.diagonal_cost() + arithmetic(0, held=count * count)

    def check_definite(self) -> None:
        """With APY no factorisation would notice an indefinite K^-1, but conjugate gradients break down on it."""
        if self._is_sum_of_definite or not self.apy:
            return
        probe = self.g.solve(self.g.sample(np.random.default_rng(0), 1))
        iterated = conjugate_gradients(self.solve, self.g.multiply, probe, 1e-6, _DEFINITENESS_ITERATIONS)
        if not iterated.converged and iterated.iterations < _DEFINITENESS_ITERATIONS:
            raise self._not_definite()

    def _not_definite(self) -> InputError:
        inbreeding = "" if self._subtracted is self._a22 else ", and inbreeding in A22 but not in A"
        return InputError(
            f"{self.source}: H is not positive definite with tau {self._tau:g} and omega {self._omega:g}{inbreeding}. "
            "Lower omega, or account for inbreeding throughout."
        )
