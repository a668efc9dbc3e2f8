"""What REML, BLUP and reliabilities ask of an engine.

Vectors on the observations are in the engine's own coordinates, with the shape (rows, traits, columns).
Callers only pass them back, or take their inner products.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from vcest.model.model import Model
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost

Task = Literal["reml", "blup", "reliability"]


class Point(ABC):
    """The model at one set of (co)variances."""

    log_likelihood: float
    projected: Array  # P y, as one column
    trace_samples: Sequence[Array] = ()  # if the traces are sampled, each sample's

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

    def augmented(self, f: Array, right: Array) -> Array | None:
        """(F' P F)^-1 right from one solve of the augmented equations, for an engine that iterates."""
        return None

    @abstractmethod
    def solutions(self) -> list[Array]:
        """For each effect, levels by components."""

    def error_covariances(self, groups: Sequence[int]) -> list[Array]:
        """For each of these groups and each of its random levels, the covariances of the prediction errors."""
        raise NotImplementedError

    def error_covariance_times(self, group: int, loads: Array) -> Array:
        """The covariance matrix of all of a group's prediction errors, times loads (levels, components, columns)."""
        raise NotImplementedError


@dataclass(frozen=True)
class Workload:
    """What a cost depends on beside the model."""

    task: Task
    ranks: list[int]  # of the groups' matrices
    parameters: int = 0  # that REML estimates
    points: int = 1  # that are held at once

    @property
    def evaluations(self) -> int:
        return self.points * (10 if self.task == "reml" else 1)


class Engine(ABC):
    """Making an engine costs nothing; its set-up happens at the first evaluation."""

    name: str
    iterative = False  # whether a solve costs so much that the augmented update should be one solve
    sampled = False  # whether its traces are sampled, and it has no likelihood
    allowance = 0.1  # the error that a sample's solve may have, in standard errors; the optimiser sets it

    def __init__(self, model: Model) -> None:
        self.model = model

    def obstacle(self, task: Task) -> str | None:
        """Why this engine cannot do the task for this model."""
        return None

    @abstractmethod
    def cost(self, work: Workload) -> Cost: ...

    @abstractmethod
    def reason(self) -> str:
        """What it works on, for the user."""

    def facts(self) -> dict[str, object]:
        """For the run's summary."""
        return {}

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold, for ``restore``."""
        return {}

    def restore(self, arrays: dict[str, Array]) -> None:
        return None

    def floor(self, matrix: int) -> float:
        """The least eigenvalue, against the data's scale, at which this matrix can be evaluated precisely."""
        inverted = matrix >= len(self.model.random) or self.model.random[matrix].relationship.fixed_levels
        return 1e-6 if inverted else 1e-8

    def observe(self, y: Array) -> Array:
        """Values on the records, in the engine's coordinates."""
        return y

    @abstractmethod
    def evaluate(self, roots: Sequence[Array], y: Array | None = None) -> Point:
        """At the matrices L L', one L for each of the model's. May raise NotPositiveDefiniteError.

        ``y``, from ``observe``, stands in for the model's own observations.
        """


def inner_products(a: Array, b: Array) -> Array:
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])


def log_likelihood(freedom: int, log_determinants: float, quadratic: float) -> float:
    """From n - p, log |V| + log |X' V^-1 X|, and y' P y."""
    return float(-(freedom * np.log(2 * np.pi) + log_determinants + quadratic) / 2)


def group_working(model: Model, group: int, pulled: Array, directions: Array) -> Array:
    """Z (K x E) Z' P y, from ``pulled`` = K Z' P y of shape (levels, components)."""
    observed = model.observations.observed
    u = np.tensordot(pulled, directions, (1, 1)).transpose(0, 2, 1)
    f = model.random[group].z_times(u, np.zeros((*observed.shape, len(directions))))
    f *= observed[:, :, None]
    return f
