"""The observed values, and their residual covariance R, which is block diagonal by record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel


@dataclass(frozen=True)
class Observations:
    y: Array  # records by traits, with 0 where ``observed`` is false
    observed: Array
    weight: Array
    residual_class: Array
    classes: list[str]

    @cached_property
    def count(self) -> int:
        return int(self.observed.sum())

    @cached_property
    def patterns(self) -> tuple[Array, Array, Array]:
        """Records alike in class and observed traits share a pattern: each record's, and each pattern's class and
        traits.
        """
        pattern = self.residual_class.astype(np.int64)
        for seen in self.observed.T:
            pattern = 2 * pattern + seen
            pattern = (np.cumsum(np.bincount(pattern) > 0) - 1)[pattern]
        example = np.empty(pattern.max() + 1, np.int64)
        example[pattern] = np.arange(len(pattern))
        return pattern.astype(np.int32), self.residual_class[example], self.observed[example]

    def meetings(self, residual_class: int) -> Array:
        """Whether each pair of traits is observed together in a class."""
        _, classes, seen = self.patterns
        return seen[classes == residual_class].T @ seen[classes == residual_class]


class Residuals:
    """R^-1 at one matrix for each class. Unobserved traits have rows of zeros in it."""

    def __init__(self, observations: Observations, matrices: list[Array]) -> None:
        self.pattern, classes, seen = observations.patterns
        self.weight = observations.weight
        both = seen[:, :, None] & seen[:, None, :]
        blocks = np.where(both, np.array(matrices)[classes], np.eye(seen.shape[1]))
        try:
            roots = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError(-1) from None
        deviations = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))
        halves = np.linalg.inv(roots / deviations[:, :, None]) / deviations[:, None, :]
        self.inverses = np.ascontiguousarray(both * (halves.transpose(0, 2, 1) @ halves))
        logs = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)
        self.log_determinant = float(np.bincount(self.pattern) @ logs - seen.sum(1)[self.pattern] @ np.log(self.weight))

    def blocks(self, records: Array) -> Array:
        return self.inverses[self.pattern[records]] * self.weight[records, None, None]

    def weigh(self, r: Array) -> Array:
        """R^-1 r."""
        weighed = np.empty(r.shape)
        _weigh(self.inverses, self.pattern, self.weight, np.ascontiguousarray(r), weighed)
        return weighed


@kernel
def _weigh(inverses: Array, pattern: Array, weight: Array, r: Array, weighed: Array) -> None:
    n, t, v = r.shape
    for i in range(n):
        block, given, product = at(inverses, pattern[i] * t * t), at(r, i * t * v), at(weighed, i * t * v)
        for a in range(t):
            if v == 1:
                total = 0.0
                for b in range(t):
                    total += block[a * t + b] * given[b]
                product[a] = weight[i] * total
                continue
            for c in range(v):
                product[a * v + c] = 0
            for b in range(t):
                factor = weight[i] * block[a * t + b]
                for c in range(v):
                    product[a * v + c] += factor * given[b * v + c]
