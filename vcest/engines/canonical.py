"""The canonical engine: t traits as t independent one-trait models.

With one random coefficient, one design for all traits and complete records, a T with T R0 T' = I and
T G0 T' diagonal makes the traits of T y independent. Any engine can then evaluate each by itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.engines.base import SAMPLE_TOLERANCE, Engine, Evaluation, Task, Traces, Workload
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.stacks import transposed
from vcest.model.model import Model
from vcest.runtime.arrays import Floats
from vcest.runtime.cost import Cost

_NEAR_ZERO = 1e-14  # stands for a canonical variance of zero, so that the score is known there


def canonical_obstacle(model: Model) -> str | None:
    """Why no canonical transformation separates the model's traits."""
    if len(model.random) != 1:
        return f"it needs exactly one random group, and the model has {len(model.random)}"
    (genetic,) = model.random
    if len(genetic.terms) > 1 or len(genetic.terms[0].component) > 1:
        return f"it needs one random term with one coefficient, and {genetic.name} has more"
    for effect in model.effects:
        if not effect.terms[0].applies.all():
            return f"it needs the same model for all traits, and {effect.components[0].term} is not fitted for all"
    return model.residual.kronecker_obstacle()


class CanonicalEngine(Engine):
    """``make_engine`` makes the engine for one trait."""

    def __init__(self, model: Model, make_engine: Callable[[Model], Engine], name: str = "canonical") -> None:
        super().__init__(model)
        self.name = name
        self._make_engine = make_engine

    @cached_property
    def _one_trait(self) -> Engine:
        return self._make_engine(self.model.first_trait())

    @property
    def spends_factor(self) -> bool:
        return self._one_trait.spends_factor

    def _one_trait_work(self, work: Workload) -> Workload:
        return replace(work, ranks=[1], held_at_once=len(self.model.traits))

    def obstacle(self, task: Task) -> str | None:
        if task == "reml" and any(correlation.is_estimated for correlation in self.model.correlations):
            return f"it cannot estimate {self.model.correlations[0].name}"
        return canonical_obstacle(self.model) or self._one_trait.obstacle(task)

    def cost(self, work: Workload) -> Cost:
        return self._one_trait.cost(self._one_trait_work(work))

    def reason(self, work: Workload) -> str:
        reason = self._one_trait.reason(self._one_trait_work(work))
        traits = len(self.model.traits)
        return f"{reason}, for each of {traits} canonical traits" if traits > 1 else reason

    def facts(self) -> dict[str, object]:
        return self._one_trait.facts()

    def from_records(self, y: Floats) -> Floats:
        traits_as_columns = self._one_trait.from_records(y.reshape(len(y), 1, -1))
        return traits_as_columns.reshape(len(traits_as_columns), *y.shape[1:])

    def to_records(self, f: Floats) -> Floats:
        traits_as_columns = self._one_trait.to_records(f.reshape(len(f), 1, -1))
        return traits_as_columns.reshape(len(traits_as_columns), *f.shape[1:])

    @cached_property
    def response(self) -> Floats:
        return super().response

    def evaluate(
        self, roots: Sequence[Floats], y: Floats | None = None, correlations: Floats | None = None
    ) -> Evaluation:
        genetic_root, residual_root = roots
        return _CanonicalEvaluation(self._one_trait, genetic_root, residual_root, self.response if y is None else y)


class _CanonicalEvaluation(Evaluation):
    """One evaluation for each canonical trait. Vectors on the observations hold the canonical traits, T y."""

    def __init__(self, one_trait: Engine, genetic_root: Floats, residual_root: Floats, y: Floats) -> None:
        if residual_root.shape[1] < len(residual_root):
            raise NotPositiveDefiniteError(-1)
        residual_sd = np.linalg.norm(residual_root, axis=1)
        whitening = np.linalg.inv(residual_root / residual_sd[:, None]) / residual_sd
        # The columns of zeros give every trait a singular value, whatever G0's rank.
        axes, genetic_sd, _ = np.linalg.svd(np.column_stack([whitening @ genetic_root, np.zeros(whitening.shape)]))
        self._t = axes.T @ whitening
        self._t_inverse = residual_root @ axes
        self._has_genetic_variance = np.abs(genetic_root).sum(1) > 0

        self._traits = []
        for variance, row in zip(np.maximum(genetic_sd**2, _NEAR_ZERO), self._t):
            canonical_y = np.tensordot(row, y, (0, 1))[:, None]
            self._traits.append(one_trait.evaluate([np.sqrt([[variance]]), np.ones((1, 1))], canonical_y))
        self.projected = np.concatenate([trait.projected for trait in self._traits], axis=1)
        log_jacobian = one_trait.model.residual_df * np.linalg.slogdet(self._t)[1]
        self.log_likelihood = float(sum(trait.log_likelihood for trait in self._traits) + log_jacobian)

    def working_variates(self, matrix: int, directions: Floats) -> Floats:
        unit_variates = np.hstack([trait.working_variates(matrix, np.ones((1, 1, 1)))[:, 0] for trait in self._traits])
        return transposed(np.tensordot(unit_variates, self._t @ directions @ self._t.T, (1, 1)))

    def project(self, f: Floats) -> Floats:
        return np.concatenate([trait.project(f[:, [i]]) for i, trait in enumerate(self._traits)], axis=1)

    def project_records(self, f: Floats) -> Floats:
        return self._t.T @ self.project(self._t @ f)

    def fixed_influence(self, loads: list[Floats]) -> tuple[list[Floats], Floats]:
        """A level's components are its coefficients by the traits."""
        traits = len(self._t)
        canonical = [self._t_inverse.T @ part.reshape(len(part), -1, traits, part.shape[2]) for part in loads]
        outcomes = [
            trait.fixed_influence([part[:, :, i] for part in canonical]) for i, trait in enumerate(self._traits)
        ]
        by_effect = zip(*(values for values, _ in outcomes))
        values = [
            (self._t_inverse @ np.stack(by_trait, 2)).reshape(part.shape) for by_trait, part in zip(by_effect, loads)
        ]
        return values, self._t.T @ np.concatenate([influence for _, influence in outcomes], axis=1)

    def absorb(self, f: Floats) -> Floats:
        return np.sum([trait.absorb(f[:, [i]]) for i, trait in enumerate(self._traits)], axis=0)

    def traces(self, tolerance: float = SAMPLE_TOLERANCE) -> Traces:
        """On the canonical scale each S is diagonal, and on the traits' it is T' S T."""
        by_trait = np.array([trait.traces(tolerance).matrices for trait in self._traits])[:, :, 0, 0]
        return Traces([self._t.T * diagonal @ self._t for diagonal in by_trait.T])

    def solutions(self) -> list[Floats]:
        solutions = []
        for by_trait in zip(*(trait.solutions() for trait in self._traits)):
            values = np.stack(by_trait, -1) @ self._t_inverse.T
            levels, coefficients, traits = values.shape
            solutions.append(values.reshape(levels, coefficients * traits))
        solutions[-1][:, ~self._has_genetic_variance] = 0
        return solutions

    @property
    def _genetic_t_inverse(self) -> Floats:
        """T^-1, with exact zeros for the traits that have no genetic variance."""
        return self._t_inverse * self._has_genetic_variance[:, None]

    def error_covariances(self, effects: Sequence[int]) -> list[Floats]:
        pev = np.hstack([trait.error_covariances([0])[0][:, 0] for trait in self._traits])
        t_inverse = self._genetic_t_inverse
        return [pev[:, None, :] * t_inverse @ t_inverse.T]

    def error_covariance_times(self, effect: int, loads: Floats) -> Floats:
        t_inverse = self._genetic_t_inverse
        canonical_loads = t_inverse.T @ loads
        products = [trait.error_covariance_times(0, canonical_loads[:, [i]]) for i, trait in enumerate(self._traits)]
        return t_inverse @ np.concatenate(products, axis=1)
