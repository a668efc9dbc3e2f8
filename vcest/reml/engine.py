"""What the optimiser asks of a REML engine.

Vectors on the observations are in the engine's own coordinates, with columns along the last axis.
The optimiser only passes them back, or takes their inner products.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from vcest.model.model import Model
from vcest.runtime.arrays import Array


class Point(ABC):
    """The model at one set of (co)variances."""

    log_likelihood: float
    projected: Array  # P y, as one column

    @abstractmethod
    def traces(self) -> list[Array]:
        """For each of the model's matrices, S with tr(P dV) = sum(S * E) when the matrix changes by E."""

    @abstractmethod
    def working(self, matrix: int, directions: Array) -> Array:
        """The working variates dV P y, a column for each direction E in which this matrix may change."""

    @abstractmethod
    def project(self, f: Array) -> Array:
        """P F: a full solve for each column."""

    def absorb(self, f: Array) -> Array:
        """F' P F, by absorbing F into the equations where that is cheaper than solving."""
        return inner_products(f, self.project(f))

    @abstractmethod
    def solutions(self) -> list[Array]:
        """For each effect, levels by components."""


class Engine(ABC):
    name: str

    def __init__(self, model: Model) -> None:
        self.model = model

    def floor(self, matrix: int) -> float:
        """The least eigenvalue, against the data's scale, at which this matrix can be evaluated precisely."""
        return 1e-6 if self.model.matrices[matrix].is_residual else 1e-8

    @abstractmethod
    def evaluate(self, roots: Sequence[Array]) -> Point:
        """At the matrices L L', one L for each of the model's. May raise NotPositiveDefiniteError."""


def inner_products(a: Array, b: Array) -> Array:
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])


def log_likelihood(freedom: int, log_determinants: float, quadratic: float) -> float:
    """From n - p, log |V| + log |X' V^-1 X|, and y' P y."""
    return float(-(freedom * np.log(2 * np.pi) + log_determinants + quadratic) / 2)


def residual_working(model: Model, residual_class: int, projected: Array, directions: Array) -> Array:
    """dR P y for P y of shape (records, traits)."""
    observations = model.observations
    own = projected * ((observations.residual_class == residual_class) / observations.weight)[:, None]
    return np.tensordot(own, directions, (1, 1)).transpose(0, 2, 1) * observations.observed[:, :, None]


def group_working(model: Model, group: int, pulled: Array, directions: Array) -> Array:
    """Z (K x E) Z' P y, from ``pulled`` = K Z' P y of shape (levels, components)."""
    observed = model.observations.observed
    u = np.tensordot(pulled, directions, (1, 1)).transpose(0, 2, 1)
    f = model.random[group].spread(u, np.zeros((*observed.shape, len(directions))))
    f *= observed[:, :, None]
    return f
