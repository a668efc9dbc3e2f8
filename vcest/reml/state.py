"""What the optimiser knows as it goes, and what it has found at the end."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vcest.engines.base import Evaluation
from vcest.model.model import Model
from vcest.reml.parameterisation import Parameterisation
from vcest.runtime.arrays import Floats

CAUTION = 0.1
"""At first, a step leaves at least this share of each matrix."""


@dataclass(frozen=True)
class Iterate:
    """One line of the iteration's history."""

    theta: Floats
    score: Floats
    log_likelihood: float  # NaN from an engine that has none
    distance: float  # to the optimum, in standard errors
    length: float  # of the step that led here, as a share of the full step; 0 at a start
    seconds: float


@dataclass
class OptimiserState:
    """All that the optimiser knows on reaching ``theta``. A checkpoint holds this."""

    theta: Floats
    caution: Floats  # for each of theta's parts, the share of it that the next step must leave
    length: float = 0.0  # as in ``Iterate``
    history: list[Iterate] = field(default_factory=list)
    round_start: int = 0  # iterates before this one were made before the engine was last refined

    @classmethod
    def starting_at(cls, parameterisation: Parameterisation, theta: Floats) -> "OptimiserState":
        return cls(theta, np.full(len(parameterisation.parts), CAUTION))

    @property
    def this_round(self) -> list[Iterate]:
        """The iterates whose scores can be compared with the next one."""
        return self.history[self.round_start :]


@dataclass(frozen=True)
class Fit:
    """The last iterate, with the model's evaluation and the average information there."""

    parameterisation: Parameterisation
    evaluation: Evaluation
    information: Floats
    trace_samples: list[Floats]  # as in ``Traces``; empty from an exact engine
    history: list[Iterate]
    converged: bool

    @property
    def theta(self) -> Floats:
        return self.history[-1].theta

    @property
    def log_likelihood(self) -> float:
        return self.history[-1].log_likelihood

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @cached_property
    def expected_information(self) -> Floats:
        """Fisher's, from an engine that samples its traces."""
        regularised = self.information + np.eye(len(self.information))
        standard_errors = np.sqrt(np.linalg.inv(regularised).diagonal())
        directions = [
            (matrix.number, matrix.directions * standard_errors[matrix.span, None, None])
            for matrix in self.parameterisation.parts
        ]
        products = self.evaluation.expected_products(directions) / np.outer(standard_errors, standard_errors)
        return (products + products.T) / 4

    @cached_property
    def solutions(self) -> list[Floats]:
        return self.evaluation.solutions()

    def matrices(self) -> list[Floats]:
        return self.parameterisation.matrices(self.theta)

    def model(self) -> Model:
        """With the estimates of the correlation parameters."""
        return self.parameterisation.model.with_correlations(self.parameterisation.correlation_values(self.theta))

    def roots(self) -> list[Floats]:
        return self.parameterisation.roots(self.theta)
