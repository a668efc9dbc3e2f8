"""The first-order autoregressive matrix, M_ij = v rho^|i - j|."""

import numpy as np
from scipy.linalg import null_space, orth

from vcest.model.structures.base import Neighbourhood
from vcest.model.structures.linear import Banded
from vcest.runtime.arrays import Floats

_MOST_AT_START = 0.99


class AutoregressiveStructure(Banded):
    """The entries are the covariances at each lag, and the parameters are v and rho. The barrier is that on M."""

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def parameter_count(self) -> int:
        return 2

    def _powers(self, rho: float, derivative: int = 0) -> Floats:
        """rho to the power of each lag, or a derivative of that."""
        lags = np.arange(self.order)
        factors = (np.ones(self.order), lags, lags * (lags - 1))[derivative]
        return factors * rho ** np.maximum(lags - derivative, 0)

    def starting_entries(self, m: Floats, floor: float) -> Floats:
        variance, covariance = super().starting_entries(m, floor)[:2]
        rho = float(np.clip(covariance / variance, -_MOST_AT_START, _MOST_AT_START))
        return max(variance, 1000 * floor) * self._powers(rho)

    def tangents(self, entries: Floats, null: Floats) -> Floats:
        rho = entries[1] / entries[0]
        along = orth(np.column_stack([self._powers(rho), self._powers(rho, 1)]))
        if not null.size:
            return along
        normals = np.einsum("ia,pij,jb->abp", null, self.entry_derivatives, null).reshape(-1, self.entry_count)
        return along @ null_space(normals @ along, 1e-3)

    def named(self, entries: Floats, standardiser: Floats, labels: list[str]) -> dict[str, float]:
        return {"variance": standardiser[0, 0] ** 2 * entries[0], "rho": entries[1] / entries[0]}

    def initial_parameters(self, near: Neighbourhood) -> Floats:
        """A little more variance, since the current matrix may lie on its bound."""
        return np.array([1.02 * near.current[0] + 0.02, near.current[1] / near.current[0]])

    def change(self, near: Neighbourhood, parameters: Floats) -> Floats:
        return parameters[0] * self._powers(parameters[1]) - near.current

    def jacobian(self, near: Neighbourhood, parameters: Floats) -> Floats:
        variance, rho = parameters
        return np.column_stack([self._powers(rho), variance * self._powers(rho, 1)])

    def weighted_hessian(self, near: Neighbourhood, parameters: Floats, weights: Floats) -> Floats:
        variance, rho = parameters
        mixed = weights @ self._powers(rho, 1)
        return np.array([[0, mixed], [mixed, variance * weights @ self._powers(rho, 2)]])

    def barrier(self, near: Neighbourhood, parameters: Floats) -> float:
        return super().barrier(near, self.change(near, parameters)) if abs(parameters[1]) < 1 else np.inf

    def barrier_derivatives(self, near: Neighbourhood, parameters: Floats) -> tuple[Floats, Floats]:
        gradient, hessian = super().barrier_derivatives(near, self.change(near, parameters))
        jacobian = self.jacobian(near, parameters)
        return gradient @ jacobian, jacobian.T @ hessian @ jacobian + self.weighted_hessian(near, parameters, gradient)

    def distance_to_bound(self, near: Neighbourhood, parameters: Floats, move: Floats) -> float:
        """Of v from 0 and of rho from 1. The true bound is a little nearer, and backtracking finds it."""
        variance, rho = parameters
        return 1 / max(-move[0] / variance, move[1] / (1 - rho), -move[1] / (1 + rho), 1e-9)
