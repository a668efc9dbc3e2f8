"""Autoregressive correlations on a line or a grid: K[i, j] is the product of rho^distance over the axes.

Along one axis each value depends only on the one before, so K^-1 = B'B with a bidiagonal B. On a grid B is the
Kronecker product of the axes'. Several grids, such as the fields of a series of trials, are independent and share rho.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcest.io.tables.text import Text
from vcest.relationships.base import Relationship
from vcest.relationships.inverses import Precision
from vcest.runtime.arrays import Floats, Indices

_USUAL = 0.5  # the correlation across the median gap, where none is given
_NEGLIGIBLE = 1e-40  # stands for a correlation of zero, so that K^-1 keeps its pattern
_MOST_SPANS = 8  # in the median gap

Grid = list[Indices]
"""The ascending coordinates along each axis. Its levels are all their combinations, with the last axis fastest."""


class Axis(NamedTuple):
    """The user's rho is the correlation across one unit. The parameter is that across ``span``, which has no unit.

    A negative one changes its sign with each ``step``, the greatest common divisor of the gaps.
    """

    name: str
    step: int
    span: float
    median_gap: float

    @classmethod
    def of(cls, name: str, gaps: Indices) -> "Axis":
        step = int(np.gcd.reduce(gaps))
        median = float(np.median(gaps))
        span = step if median <= _MOST_SPANS * step else max(float(gaps.min()), median / _MOST_SPANS)
        return cls(name, step, span, median)

    @property
    def may_be_negative(self) -> bool:
        """Among irregular gaps the number of steps is odd or even by chance."""
        return self.span == self.step

    def parameter(self, rho: float) -> float:
        """For the user's rho, which may be NaN."""
        if np.isnan(rho):
            return float(_USUAL ** (self.span / self.median_gap))
        return float(np.copysign(abs(rho) ** self.span, rho))

    def rho(self, parameter: float) -> float:
        return float(np.copysign(abs(parameter) ** (1 / self.span), parameter))


class Autoregressive(Relationship):
    """It has one of the ``correlations`` for each of the ``axes``."""

    def __init__(self, ids: Text, grids: list[Grid], axes: list[Axis], correlations: Floats, are_given: bool) -> None:
        self.ids = ids
        self.axes = axes
        self._grids = grids
        self.correlations = correlations
        self.are_given = are_given  # or else they are mere starting values

    def with_correlations(self, values: Floats) -> "Autoregressive":
        return Autoregressive(self.ids, self._grids, self.axes, values, True)

    def _whitening(self, derivative: int | None = None) -> sparse.csr_array:
        """B, or its derivative by one axis's parameter."""
        blocks = []
        for grid in self._grids:
            by_axis = [
                _bidiagonal(axis, grid[number], self.correlations[number], number == derivative)
                for number, axis in enumerate(self.axes)
            ]
            blocks.append(reduce(lambda left, right: sparse.kron(left, right, format="csr"), by_axis))
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))

    @cached_property
    def _b(self) -> sparse.csr_array:
        return self._whitening()

    def _root_times(self, v: Floats, transposed: bool = False) -> Floats:
        """B^-1 V or its transpose's."""
        from scipy.sparse.linalg import spsolve_triangular

        if not v.size:
            return v.copy()
        return spsolve_triangular(sparse.csr_array(self._b.T) if transposed else self._b, v, lower=not transposed)

    def multiply(self, v: Floats) -> Floats:
        return self._root_times(self._root_times(v, transposed=True))

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        return self._root_times(rng.normal(size=(self.size, columns)))

    def diagonal(self) -> Floats:
        return np.ones(self.size)

    @cached_property
    def precision(self) -> Precision:
        return Precision(sparse.csr_array(self._b.T @ self._b), -2 * float(np.log(self._b.diagonal()).sum()))

    def precision_derivative(self, parameter: int) -> Precision:
        """The derivatives of K^-1 and of log |K|."""
        change = self._whitening(parameter)
        half = change.T @ self._b
        return Precision(sparse.csr_array(half + half.T), -2 * float((change.diagonal() / self._b.diagonal()).sum()))

    def derivative_times(self, parameter: int, v: Floats) -> Floats:
        """dK V."""
        return -self.multiply(self.precision_derivative(parameter).sparse @ self.multiply(v))


def _bidiagonal(axis: Axis, coordinates: Indices, parameter: float, derivative: bool) -> sparse.csr_array:
    """Row i makes (x_i - r x_(i-1)) / sqrt(1 - r^2), where r is the correlation across the gap."""
    gaps = np.diff(coordinates)
    powers = gaps / axis.span
    sign = np.copysign(1, parameter)
    signs = sign ** (gaps // axis.step)
    r = signs * np.maximum(abs(parameter) ** powers, _NEGLIGIBLE)
    scale = (1 - r**2) ** -0.5
    diagonals = [np.append(1.0, scale), -r * scale]
    if derivative:
        slope = sign * signs * powers * max(abs(parameter), _NEGLIGIBLE) ** (powers - 1) * scale**3
        diagonals = [np.append(0.0, r * slope), -slope]
    return sparse.diags_array(diagonals, offsets=[0, -1], shape=(len(coordinates),) * 2, format="csr")
