"""What a scan asks of a method: to fit the null model, a position, and the bootstrap's replicates.

A position is given by a factor Z (records by rank) of its identity-by-descent matrix. It adds q Z Z' to V.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from vcest.model.model import Model
from vcest.params.schema.methods import Reml
from vcest.runtime.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """One fit. The names are those of the columns of scan.txt."""

    variance: float  # q, of the QTL
    residual: float
    background: float  # NaN unless the null model has exactly one variance beside the residual
    log_likelihood: float
    converged: bool


class Replicates(ABC):
    """Data sets simulated from the fitted null model. Factors are those that the fitter's ``prepare`` gave."""

    screening_error = 0.0  # by how much a screened log-likelihood may fall short of the true one

    @abstractmethod
    def nulls(self) -> list[Estimate]:
        """The null model in each replicate."""

    @abstractmethod
    def fit(self, z: Floats, replicate: int) -> Estimate:
        """One position in one replicate."""

    @abstractmethod
    def screen(self, z: Floats) -> tuple[Floats, int]:
        """One position's log-likelihood in each replicate, to within ``screening_error``, and how many fits failed."""


class Fitter(ABC):
    """For the null model of one trait. Making one costs nothing."""

    def __init__(self, model: Model, settings: Reml) -> None:
        self.model = model
        self.settings = settings

    def prepare(self, z: Floats) -> Floats:
        """A position's factor in the form that the other methods take."""
        return z

    @abstractmethod
    def fit_null(self) -> Estimate:
        """The model without a QTL. It is fitted once, however often it is asked for."""

    @abstractmethod
    def fit(self, z: Floats) -> Estimate:
        """The model with this position."""

    @abstractmethod
    def simulate(self, count: int, rng: np.random.Generator) -> Replicates:
        """Replicates from the null model at its estimates."""
