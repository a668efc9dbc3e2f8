"""Residual matrices by class, which a record's weights and covariates scale."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.stacks import invert_in_place, per_level, transposed
from vcest.model.residuals.base import InverseTable, LogLinear, ResidualModel, Residuals, SomeRecords
from vcest.runtime.arrays import Floats, Indices, Mask

_LARGEST_EXPONENT = 100


class _Patterns(NamedTuple):
    """Records that are alike in their class and their observed traits share a pattern."""

    of_record: Indices
    residual_class: Indices
    traits: Mask  # patterns by traits


@dataclass(frozen=True)
class WeightedClasses(ResidualModel):
    """A record's block is the matrix of its class over its weight, R_i = R0 / w_i.

    Where each trait has a weight of its own, R_i[a, b] is further divided by the two traits' ``trait_scale``. The
    ``weight`` includes the log-linear factor.
    """

    observed: Mask
    weight: Floats
    record_class: Indices
    classes: list[str]
    trait_scale: Floats | None = field(default=None, kw_only=True)  # records by traits
    log_linear: LogLinear | None = field(default=None, kw_only=True)

    @cached_property
    def patterns(self) -> _Patterns:
        pattern = self.record_class.astype(np.int64)
        for has_trait in self.observed.T:
            pattern = 2 * pattern + has_trait
            # Number the patterns that occur from 0 again, so that many traits cannot overflow.
            pattern = (np.cumsum(np.bincount(pattern) > 0) - 1)[pattern]
        example = np.empty(pattern.max() + 1, np.int64)
        example[pattern] = np.arange(len(pattern))
        return _Patterns(pattern.astype(np.int32), self.record_class[example], self.observed[example])

    @cached_property
    def both_observed(self) -> Mask:
        """(patterns, traits, traits)."""
        traits = self.patterns.traits
        return traits[:, :, None] & traits[:, None, :]

    def at(self, roots: Sequence[Floats]) -> Residuals:
        return self._scaled(WeightedResiduals(self, roots))

    def _scaled(self, residuals: Residuals) -> Residuals:
        return residuals if self.trait_scale is None else ScaledResiduals(residuals, self.trait_scale, self.observed)

    def weights(self, trait: int) -> Floats:
        return self._trait_weights(trait) * self.observed[:, trait]

    def _trait_weights(self, trait: int) -> Floats:
        return self.weight if self.trait_scale is None else self.weight * self.trait_scale[:, trait] ** 2

    @property
    def root_weights(self) -> Floats:
        roots = np.sqrt(self.weight)[:, None]
        return roots if self.trait_scale is None else roots * self.trait_scale

    @property
    def record_pattern(self) -> Indices:
        return self.patterns.of_record

    def with_parameters(self, coefficients: Floats) -> ResidualModel:
        assert self.log_linear
        exponents = self.log_linear.x @ (coefficients - self.log_linear.coefficients)
        weight = self.weight * np.exp(-np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return replace(self, weight=weight, log_linear=self.log_linear._replace(coefficients=coefficients))

    def trait_patterns(self, matrix: int) -> Mask:
        return self.patterns.traits[self.patterns.residual_class == matrix]

    def kronecker_obstacle(self) -> str | None:
        incomplete = int((~self.observed).any(1).sum())
        if incomplete:
            return f"it needs complete records, and {incomplete:,} lack a trait"
        if len(self.classes) > 1:
            return "it needs one residual matrix, and residual.by gives several"
        return None if self.trait_scale is None else "it needs one weight for all the traits of a record"

    def with_observed(self, observed: Mask) -> ResidualModel:
        return replace(self, observed=observed)

    def extended(self, traits: Indices, weights: Floats) -> Self:
        is_trait = np.eye(self.observed.shape[1], dtype=bool)[traits]
        log_linear = self.log_linear
        if log_linear:
            log_linear = log_linear._replace(x=np.pad(log_linear.x, ((0, len(traits)), (0, 0))))
        return replace(
            self,
            observed=np.vstack([self.observed, is_trait]),
            weight=np.append(self.weight, weights),
            record_class=np.append(self.record_class, self.record_class[self.observed.argmax(0)[traits]]),
            trait_scale=None if self.trait_scale is None else np.vstack([self.trait_scale, np.ones(is_trait.shape)]),
            log_linear=log_linear,
        )

    @property
    def record_weights(self) -> Floats:
        if self.trait_scale is None:
            return self.weight
        return self.weight * (self.trait_scale**2 * self.observed).sum(1) / np.maximum(self.observed.sum(1), 1)


class WeightedResiduals(Residuals):
    """R0 is inverted once for each pattern."""

    def __init__(self, model: WeightedClasses, roots: Sequence[Floats]) -> None:
        self._model = model
        self._roots = roots
        self._weight = model.weight
        self._pattern, classes, traits = model.patterns
        self._matrices = model.both_observed * np.array([root @ root.T for root in roots])[classes]
        self._missing = ~traits
        self._inverses = invert_in_place(self._completed())
        diagonals = np.einsum("naa->na", self._inverses)
        if not 0 < diagonals.min() <= diagonals.max() < np.inf:
            raise NotPositiveDefiniteError(-1)
        diagonals *= traits

    def _completed(self) -> Floats:
        """A one for each missing trait's variance changes neither the rest of the inverse nor the determinant."""
        matrices = self._matrices.copy()
        np.einsum("naa->na", matrices)[self._missing] = 1
        return matrices

    @property
    def log_determinant(self) -> float:
        try:
            roots = np.linalg.cholesky(self._completed())
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError(-1) from None
        of_patterns = 2 * np.log(np.einsum("naa->na", roots)).sum(1)
        log_weights = (~self._missing).sum(1)[self._pattern] @ np.log(self._weight)
        return float(np.bincount(self._pattern) @ of_patterns - log_weights)

    def solve(self, v: Floats) -> Floats:
        product = np.empty(v.shape)
        _multiply_blocks(*self.inverse_table(), np.ascontiguousarray(v), product)
        return product

    def blocks(self, records: SomeRecords) -> Floats:
        return self._matrices[self._pattern[records]] / self._weight[records, None, None]

    def inverse_blocks(self, records: SomeRecords) -> Floats:
        matrices, pattern, weight = self.inverse_table()
        return matrices[pattern[records]] * weight[records, None, None]

    def inverse_table(self) -> InverseTable:
        return InverseTable(self._inverses, self._pattern, self._weight)

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        errors = rng.normal(size=(*self._model.observed.shape, columns)) / np.sqrt(self._weight)[:, None, None]
        for number, root in enumerate(self._roots):
            in_class = self._model.record_class == number
            errors[in_class] = per_level(root, errors[in_class][:, : root.shape[1]])
        return errors

    def _multipliers(self, matrix: int) -> Floats:
        """For each record, the multiple of this matrix that its block is."""
        return np.where(self._model.record_class == matrix, 1 / self._weight, 0)

    def derivative_times(self, matrix: int, directions: Floats, v: Floats) -> Floats:
        products = np.tensordot(v * self._multipliers(matrix)[:, None], directions, (1, 1))
        return transposed(products) * self._model.observed[:, :, None]

    def traces(self, records: SomeRecords, blocks: Floats) -> Floats:
        classes = self._model.record_class[records]
        entries = blocks.reshape(len(blocks), -1).T / self._weight[records]
        sums = [np.bincount(classes, entry, len(self._roots)) for entry in entries]
        return np.array(sums, float).T.reshape(-1, *blocks.shape[1:])

    def inverse_traces(self) -> Floats:
        traces = np.zeros((len(self._roots), *self._inverses.shape[1:]))
        counts = np.bincount(self._pattern)[:, None, None]
        np.add.at(traces, self._model.patterns.residual_class, counts * self._inverses)
        return traces

    def quadratic_forms(self, v: Floats) -> Floats:
        weighted = (v * self._multipliers(matrix)[:, None, None] for matrix in range(len(self._roots)))
        return np.array([np.einsum("nac,nbc->cab", left, v) for left in weighted])

    def parameter_times(self, parameter: int, v: Floats) -> Floats:
        assert self._model.log_linear
        return self._model.log_linear.x[:, parameter, None, None] * (self.blocks(slice(None)) @ v)

    def parameter_traces(self, records: SomeRecords, blocks: Floats) -> Floats:
        if self._model.log_linear is None:
            return np.empty(0)
        return np.einsum("nab,nab->n", blocks, self.blocks(records)) @ self._model.log_linear.x[records]


class ScaledResiduals(Residuals):
    """R = D^-1 R* D^-1, where D is diagonal and holds the ``scale`` of each record and trait."""

    def __init__(self, unscaled: Residuals, scale: Floats, observed: Mask) -> None:
        self._unscaled = unscaled
        self._scale = scale[:, :, None]
        self._observed = observed

    def _both(self, records: SomeRecords) -> Floats:
        return self._scale[records] * transposed(self._scale[records])

    @property
    def log_determinant(self) -> float:
        return self._unscaled.log_determinant - 2 * float(np.log(self._scale[self._observed]).sum())

    def solve(self, v: Floats) -> Floats:
        return self._scale * self._unscaled.solve(self._scale * v)

    def blocks(self, records: SomeRecords) -> Floats:
        return self._unscaled.blocks(records) / self._both(records)

    def inverse_blocks(self, records: SomeRecords) -> Floats:
        return self._unscaled.inverse_blocks(records) * self._both(records)

    @cached_property
    def _table(self) -> InverseTable:
        records = len(self._scale)
        return InverseTable(self.inverse_blocks(slice(None)), np.arange(records, dtype=np.int32), np.ones(records))

    def inverse_table(self) -> InverseTable:
        return self._table

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        return self._unscaled.sample(rng, columns) / self._scale

    def derivative_times(self, matrix: int, directions: Floats, v: Floats) -> Floats:
        return self._unscaled.derivative_times(matrix, directions, v / self._scale[:, :, 0]) / self._scale

    def traces(self, records: SomeRecords, blocks: Floats) -> Floats:
        return self._unscaled.traces(records, blocks / self._both(records))

    def inverse_traces(self) -> Floats:
        return self._unscaled.inverse_traces()

    def quadratic_forms(self, v: Floats) -> Floats:
        return self._unscaled.quadratic_forms(v / self._scale)

    def parameter_times(self, parameter: int, v: Floats) -> Floats:
        return self._unscaled.parameter_times(parameter, v / self._scale) / self._scale

    def parameter_traces(self, records: SomeRecords, blocks: Floats) -> Floats:
        return self._unscaled.parameter_traces(records, blocks / self._both(records))


@kernel
def _multiply_blocks(matrices: Floats, pattern: Indices, weight: Floats, v: Floats, product: Floats) -> None:
    """``product[i] = weight[i] * matrices[pattern[i]] @ v[i]`` for each record i."""
    records, traits, columns = v.shape
    for record in range(records):
        matrix = at(matrices, pattern[record] * traits * traits)
        values = at(v, record * traits * columns)
        result = at(product, record * traits * columns)
        for a in range(traits):
            if columns == 1:
                total = 0.0
                for b in range(traits):
                    total += matrix[a * traits + b] * values[b]
                result[a] = weight[record] * total
                continue
            for c in range(columns):
                result[a * columns + c] = 0
            for b in range(traits):
                factor = weight[record] * matrix[a * traits + b]
                for c in range(columns):
                    result[a * columns + c] += factor * values[b * columns + c]
