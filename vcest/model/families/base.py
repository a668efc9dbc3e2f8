"""What the solvers ask of a trait's likelihood.

Each observation y has the linear predictor eta = X b + Z u. All arrays run over one trait's observations, unless they
are of the family's own ``parameters``, such as thresholds. Those have a flat prior, and are found with the solutions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from vcest.runtime.arrays import Floats, Indices, Mask

LatentSampler: TypeAlias = Callable[[np.random.Generator, Floats, Floats, Floats], Floats]
"""Draws the latent values, given their means and standard deviations, after a step in the parameters, in place."""


class Family(ABC):
    @abstractmethod
    def describe(self, y: Floats) -> str:
        """The observations in a few words, so that a misread column shows."""


class Normal(Family):
    """y = eta + e."""

    def describe(self, y: Floats) -> str:
        return f"mean {y.mean():.6g}, SD {y.std():.4g}, from {y.min():g} to {y.max():g}"


class Expansion(NamedTuple):
    """The log-likelihood to the second order, as that of normal working variates.

    An observation's variate has the mean eta + sum(loadings * the free parameters at its ``places``). One more variate
    for each free parameter follows the observations', and has no eta. A change z in a variate's mean adds
    score z - information z^2 / 2.
    """

    score: Floats
    information: Floats
    places: Indices  # terms by variates; -1 for none
    loadings: Floats  # likewise


class NonNormal(Family):
    """y tells of a latent value, which is eta plus a normal residual whose variance is held at 1."""

    parameter_term: str
    """What one of its parameters is called in the results."""

    extremes: str
    """Where the observations of a level lie, if it has no finite solution."""

    @property
    @abstractmethod
    def parameter_names(self) -> tuple[str, ...]:
        """The level of each parameter in the results."""

    @property
    @abstractmethod
    def free_count(self) -> int:
        """How many of the last parameters are free. Those before are held at zero."""

    @abstractmethod
    def start(self, y: Floats) -> tuple[float, Floats]:
        """The eta and the parameters that suit all observations together."""

    @abstractmethod
    def expand(self, y: Floats, eta: Floats, variance: Floats, parameters: Floats) -> Expansion:
        """For Newton's method. ``eta`` and ``variance`` are the latent values', given the record's other traits."""

    @abstractmethod
    def longest_step(self, parameters: Floats, target: Floats) -> float:
        """The share of the way, at most all of it, that keeps the parameters valid."""

    @abstractmethod
    def latent_sampler(self, y: Floats, weight: float) -> LatentSampler:
        """For Gibbs sampling. ``weight`` is the sum of the observations' weights."""

    @abstractmethod
    def moments(self, eta: Floats, variance: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of each y."""

    @abstractmethod
    def observed_share(self, y: Floats) -> float:
        """A share of the latent variance, times this, is that of y's."""

    @abstractmethod
    def at_ends(self, y: Floats) -> tuple[Mask, Mask]:
        """The observations that are likeliest at an eta of minus infinity, and those at plus infinity."""

    @abstractmethod
    def without(self, y: Floats) -> Self:
        """The family after these observations, whose levels have no finite solution, are left out."""

    @abstractmethod
    def require_informative(self, y: Floats, where: str, trait: str) -> None:
        """Refuse observations from which a parameter cannot be found."""
