"""Single parameters that are no (co)variances. To a step, each passes for a matrix of order one."""

import numpy as np

from vcest.model.structures.base import Neighbourhood
from vcest.model.structures.linear import Full
from vcest.runtime.arrays import Floats

NEAREST_TO_ONE = 1e-4
"""How near a correlation of a relationship may come to 1 or -1, since the relationship's inverse is needed."""

_SIDES = np.array([1.0, -1.0])


class Unbounded(Full):
    """A coefficient. A cautious step changes it by at most -log(caution), which is one variance's by that factor."""

    def starting_entries(self, m: Floats, floor: float) -> Floats:
        return m[0]

    def initial_parameters(self, near: Neighbourhood) -> Floats:
        return np.zeros(1)

    def _heights(self, near: Neighbourhood, change: Floats) -> Floats:
        """Above the lower bound, and below the upper."""
        return _SIDES * change - np.log(max(near.caution, 1e-100))

    def margin(self, near: Neighbourhood, change: Floats) -> float:
        return float(self._heights(near, change).min())

    def barrier(self, near: Neighbourhood, parameters: Floats) -> float:
        heights = self._heights(near, parameters)
        return -float(np.log(heights).sum()) if heights.min() > 0 else np.inf

    def barrier_derivatives(self, near: Neighbourhood, parameters: Floats) -> tuple[Floats, Floats]:
        heights = self._heights(near, parameters)
        return -(_SIDES / heights).sum(keepdims=True), np.full((1, 1), (heights**-2).sum())

    def distance_to_bound(self, near: Neighbourhood, parameters: Floats, move: Floats) -> float:
        return 1 / max((-_SIDES * move / self._heights(near, parameters)).max(), 1e-9)


class Correlation(Unbounded):
    """Between -1 and 1."""

    _least = -1 + NEAREST_TO_ONE

    def starting_entries(self, m: Floats, floor: float) -> Floats:
        return np.clip(m[0], self._least + NEAREST_TO_ONE, 1 - 2 * NEAREST_TO_ONE)

    def initial_parameters(self, near: Neighbourhood) -> Floats:
        """A little towards the middle, since the current value may lie on its bound."""
        return 0.02 * ((self._least + 1 - NEAREST_TO_ONE) / 2 - near.current)

    def _heights(self, near: Neighbourhood, change: Floats) -> Floats:
        bounds = np.array([self._least, 1 - NEAREST_TO_ONE])
        return _SIDES * ((1 - near.caution) * (near.current - bounds) + change)

    def tangents(self, entries: Floats, null: Floats) -> Floats:
        return np.eye(1, 0 if self.at_bounds(entries, [""]) else 1)

    def at_bounds(self, entries: Floats, labels: list[str]) -> dict[str, float]:
        is_inside = self._least + 0.1 * NEAREST_TO_ONE < entries[0] < 1 - 1.1 * NEAREST_TO_ONE
        return {} if is_inside else {labels[0]: float(entries[0])}


class PositiveCorrelation(Correlation):
    """Between 0 and 1. Its fractional powers have an infinite slope at 0."""

    _least = 1e-6
