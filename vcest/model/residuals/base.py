"""The residual covariance matrix R, which has a block over the traits for each record.

``ResidualModel`` says how R depends on the residual (co)variance matrices, and ``Residuals`` is R at given values of
them. Values on records have the shape (records, traits, columns). In all that is returned, a trait that a record lacks
has zeros.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vcest.runtime.arrays import Floats, Indices, Mask

SomeRecords = Indices | slice


class InverseTable(NamedTuple):
    """Record i's block of R^-1 is ``weight[i] * matrices[pattern[i]]``."""

    matrices: Floats
    pattern: Indices
    weight: Floats


class LogLinear(NamedTuple):
    """A record's residual (co)variances are multiplied by exp(x'b). The model's matrices are those at the ``means``."""

    names: tuple[str, ...]
    x: Floats  # records by covariates, less their means
    means: Floats
    coefficients: Floats  # b
    is_given: bool  # or else b is a mere starting value
    given_origin: Floats | float = 0.0  # the covariates at which the user's matrices hold
    origin: Floats | float = 0.0  # and those in the results


class Residuals(ABC):
    """R at given (co)variances. ``matrix`` numbers the residual matrices, one for each residual class."""

    @property
    @abstractmethod
    def log_determinant(self) -> float: ...

    @abstractmethod
    def solve(self, v: Floats) -> Floats:
        """R^-1 V."""

    @abstractmethod
    def blocks(self, records: SomeRecords) -> Floats:
        """These records' blocks of R, as (records, traits, traits)."""

    @abstractmethod
    def inverse_blocks(self, records: SomeRecords) -> Floats:
        """These records' blocks of R^-1."""

    @abstractmethod
    def inverse_table(self) -> InverseTable:
        """All of R^-1, as kernels take it."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        """Residuals with covariance R. Traits that a record lacks get values too, which R^-1 ignores."""

    @abstractmethod
    def derivative_times(self, matrix: int, directions: Floats, v: Floats) -> Floats:
        """dR v, with a column for each direction (directions, traits, traits) in which that matrix may change.

        ``v`` is records by traits.
        """

    @abstractmethod
    def traces(self, records: SomeRecords, blocks: Floats) -> Floats:
        """For each matrix the S with tr(B dR) = sum(S * E), when that matrix changes by E.

        B is block diagonal, with ``blocks`` at these records. The result is (matrices, traits, traits).
        """

    @abstractmethod
    def inverse_traces(self) -> Floats:
        """As ``traces`` with B = R^-1, over all records."""

    @abstractmethod
    def quadratic_forms(self, v: Floats) -> Floats:
        """As ``traces`` with B = v v', for each column v. The result is (matrices, columns, traits, traits)."""

    @abstractmethod
    def parameter_times(self, parameter: int, v: Floats) -> Floats:
        """dR V, for one of the log-linear coefficients."""

    @abstractmethod
    def parameter_traces(self, records: SomeRecords, blocks: Floats) -> Floats:
        """tr(B dR) for each log-linear coefficient, with B as in ``traces``."""


class ResidualModel(ABC):
    """How R is made of the residual matrices. ``classes`` names these; a single one is called '-'."""

    classes: list[str]
    record_class: Indices
    log_linear: LogLinear | None

    @abstractmethod
    def at(self, roots: Sequence[Floats]) -> Residuals:
        """R at the matrices L L', one L for each class. May raise NotPositiveDefiniteError."""

    @abstractmethod
    def weights(self, trait: int) -> Floats:
        """For each record, the factor by which the trait's residual variance is divided; 0 if it is not observed."""

    @abstractmethod
    def trait_patterns(self, matrix: int) -> Mask:
        """The distinct sets of traits that the records of a class have, as patterns by traits."""

    @abstractmethod
    def kronecker_obstacle(self) -> str | None:
        """For a method that needs every block of R to be a multiple of one whole matrix: why that is not so."""

    @abstractmethod
    def with_observed(self, observed: Mask) -> "ResidualModel":
        """For the same records with other observations, or with the first few traits alone."""

    @abstractmethod
    def extended(self, traits: Indices, weights: Floats) -> "ResidualModel":
        """With further records, each of one trait, and in the class of that trait's first record."""

    @property
    @abstractmethod
    def record_weights(self) -> Floats:
        """One weight for each record, where a weight for each trait would be too fine."""

    @property
    @abstractmethod
    def root_weights(self) -> Floats:
        """The d, as records by traits or by one, with which R_i[a, b] = R0[a, b] / (d[a] d[b])."""

    @property
    @abstractmethod
    def record_pattern(self) -> Indices:
        """Records of one pattern have the same class and traits."""

    @abstractmethod
    def with_parameters(self, coefficients: Floats) -> "ResidualModel":
        """With other log-linear coefficients."""

    def observed_together(self, matrix: int) -> Mask:
        """Whether each pair of traits meets in some record of a class."""
        patterns = self.trait_patterns(matrix)
        return patterns.T @ patterns
