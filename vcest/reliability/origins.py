"""Measuring breeding values from another origin than zero, and what that does to their covariances.

Level i becomes u_i - sum_j Q_ij (b_j'u). The columns b_j of B are the *anchors*, and Q holds each level's share of
them. For base populations b_j picks population j and Q is Quaas's. For a genetic base, the one anchor is its mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from vcest.linalg.stacks import transposed
from vcest.model.design import flat
from vcest.relationships.animals import Animals
from vcest.relationships.base import Relationship
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans


class Origin(ABC):
    """``levels`` counts the effect's levels, the extra ones included. All arrays have any number of columns."""

    def __init__(self, levels: int, anchors: int) -> None:
        self.levels = levels
        self.anchors = anchors

    @abstractmethod
    def b_times(self, values: Floats) -> Floats:
        """B V: from the anchors to the levels."""

    @abstractmethod
    def bt_times(self, u: Floats) -> Floats:
        """B'u: the anchors' values."""

    @abstractmethod
    def q_times(self, values: Floats) -> Floats:
        """Q V: from the anchors to the levels."""

    @abstractmethod
    def qt_times(self, u: Floats) -> Floats:
        """Q'u."""

    def deviations(self, u: Floats) -> Floats:
        """(I - Q B') u, for u of the shape (levels, components, columns)."""
        if not self.anchors:
            return u
        return u - self.q_times(self.bt_times(flat(u))).reshape(u.shape)

    def loads_on_levels(self, loads: Floats) -> Floats:
        """The transpose of ``deviations``: turns loads on the deviations into loads on the values."""
        if not self.anchors:
            return loads
        return loads - self.b_times(self.qt_times(flat(loads))).reshape(loads.shape)

    def covariance_change(self, width: int, covariance_times: Callable[[Floats], Floats]) -> Floats:
        """What the change of origin adds to each level's covariance matrix, as (levels, width, width).

        ``covariance_times`` multiplies (levels, width, columns) by the covariance matrix C of all the values. With
        X = C B, the change is -(M + M'), where M is the levels' diagonal blocks of (X - Q B'X / 2) Q'.
        """
        half = np.zeros((self.levels, width, width))
        for span in spans(self.anchors, 4 * CHUNK // (self.levels * width**2)):
            units = np.eye(self.anchors)[:, span]
            loads = np.einsum("lj,ab->lajb", self.b_times(units), np.eye(width))
            x = flat(covariance_times(loads.reshape(self.levels, width, -1)))
            x = x - self.q_times(self.bt_times(x)) / 2
            half += np.einsum("lajb,lj->lab", x.reshape(loads.shape), self.q_times(units))
        return -(half + transposed(half))


class BasePopulations(Origin):
    """u - Q g: each animal's deviation from its unknown-parent groups or metafounders, if there are any."""

    def __init__(self, relationship: Relationship) -> None:
        self._parts = Animals(relationship)
        super().__init__(len(relationship.ids), len(self._parts.base_populations))

    def b_times(self, values: Floats) -> Floats:
        on_levels = np.zeros((self.levels, values.shape[1]))
        on_levels[self._parts.base_populations] = values
        return on_levels

    def bt_times(self, u: Floats) -> Floats:
        return u[self._parts.base_populations]

    def q_times(self, values: Floats) -> Floats:
        return self._parts.q_times(values)

    def qt_times(self, u: Floats) -> Floats:
        return self._parts.qt_times(u)


class GeneticBase(Origin):
    """u less the mean of the base animals: the value that is published."""

    def __init__(self, levels: int, base: Indices) -> None:
        super().__init__(levels, 1)
        self._base = base

    def b_times(self, values: Floats) -> Floats:
        on_levels = np.zeros((self.levels, values.shape[1]))
        on_levels[self._base] = values / len(self._base)
        return on_levels

    def bt_times(self, u: Floats) -> Floats:
        return u[self._base].mean(0, keepdims=True)

    def q_times(self, values: Floats) -> Floats:
        return np.repeat(values, self.levels, axis=0)

    def qt_times(self, u: Floats) -> Floats:
        return u.sum(0, keepdims=True)
