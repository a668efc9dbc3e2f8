"""The canonical engine: t traits as t independent one-trait models.

With one random coefficient, one design for all traits and complete records, a T with T R0 T' = I and
T G0 T' diagonal makes the traits of T y independent. Any engine can then evaluate each by itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.engines.base import Engine, Point, Task, Workload
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.model.model import Model
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost

_NEAR_ZERO = 1e-14  # stands for a canonical variance of zero, so that its slope is known


def canonical_obstacle(model: Model) -> str | None:
    if len(model.random) != 1:
        return f"it needs exactly one random group, and the model has {len(model.random)}"
    group = model.random[0]
    if len(group.terms) > 1 or len(group.terms[0].component) > 1:
        return f"it needs one random term with one coefficient, and {group.name} has more"
    for effect in model.effects:
        if not effect.terms[0].applies.all():
            return f"it needs the same model for all traits, and {effect.components[0][0]} is not fitted for all"
    if lacking := int((~model.observations.observed).any(1).sum()):
        return f"it needs complete records, and {lacking:,} lack a trait"
    if len(model.residual.classes) > 1:
        return "it needs one residual matrix, and residual.by gives several"
    return None


class CanonicalEngine(Engine):
    """``inner`` makes the engine for one trait."""

    def __init__(self, model: Model, inner: Callable[[Model], Engine], name: str = "canonical") -> None:
        super().__init__(model)
        self._make, self.name = inner, name

    @cached_property
    def inner(self) -> Engine:
        return self._make(self.model.first_trait())

    def obstacle(self, task: Task) -> str | None:
        return canonical_obstacle(self.model) or self.inner.obstacle(task)

    def cost(self, work: Workload) -> Cost:
        traits = len(self.model.traits)
        return self.inner.cost(replace(work, ranks=[1], points=traits))

    def reason(self) -> str:
        traits = len(self.model.traits)
        return self.inner.reason() + (f", for each of {traits} canonical traits" if traits > 1 else "")

    def facts(self) -> dict[str, object]:
        return self.inner.facts()

    def observe(self, y: Array) -> Array:
        own = self.inner.observe(y.reshape(len(y), 1, -1))
        return own.reshape(len(own), *y.shape[1:])

    @cached_property
    def _y(self) -> Array:
        return self.observe(self.model.observations.y[:, :, None])

    def evaluate(self, roots: Sequence[Array], y: Array | None = None) -> Point:
        return CanonicalPoint(self, roots, self._y if y is None else y)


class CanonicalPoint(Point):
    def __init__(self, engine: CanonicalEngine, roots: Sequence[Array], y: Array) -> None:
        genetic, residual = roots
        if residual.shape[1] < len(residual):
            raise NotPositiveDefiniteError(-1)
        scale = np.linalg.norm(residual, axis=1)
        whiten = np.linalg.inv(residual / scale[:, None]) / scale
        axes, deviations, _ = np.linalg.svd(np.column_stack([whiten @ genetic, np.zeros(whiten.shape)]))
        self.forward, self.back, self.silent = axes.T @ whiten, residual @ axes, np.abs(genetic).sum(1) == 0
        variances = np.maximum(deviations**2, _NEAR_ZERO)
        self.points = [
            engine.inner.evaluate([np.sqrt([[variance]]), np.ones((1, 1))], np.tensordot(row, y, (0, 1))[:, None])
            for variance, row in zip(variances, self.forward)
        ]
        self.projected = np.concatenate([point.projected for point in self.points], axis=1)
        jacobian = engine.inner.model.residual_df * np.linalg.slogdet(self.forward)[1]
        self.log_likelihood = float(sum(point.log_likelihood for point in self.points) + jacobian)

    def working(self, matrix: int, directions: Array) -> Array:
        own = np.hstack([point.working(matrix, np.ones((1, 1, 1)))[:, 0] for point in self.points])
        return np.tensordot(own, self.forward @ directions @ self.forward.T, (1, 1)).transpose(0, 2, 1)

    def project(self, f: Array) -> Array:
        return np.concatenate([point.project(f[:, [i]]) for i, point in enumerate(self.points)], axis=1)

    def absorb(self, f: Array) -> Array:
        return np.sum([point.absorb(f[:, [i]]) for i, point in enumerate(self.points)], axis=0)

    def traces(self) -> list[Array]:
        own = np.array([point.traces() for point in self.points])[:, :, 0, 0]
        return [self.forward.T * diagonal @ self.forward for diagonal in own.T]

    def solutions(self) -> list[Array]:
        turned = (np.stack(parts, -1) @ self.back.T for parts in zip(*(point.solutions() for point in self.points)))
        solutions = [own.reshape(len(own), own.shape[1] * own.shape[2]) for own in turned]  # traits fastest
        solutions[-1][:, self.silent] = 0
        return solutions

    def error_covariances(self, groups: Sequence[int]) -> list[Array]:
        own = np.hstack([point.error_covariances([0])[0][:, 0] for point in self.points])
        back = self.back * ~self.silent[:, None]
        return [own[:, None, :] * back @ back.T]

    def error_covariance_times(self, group: int, loads: Array) -> Array:
        back = self.back * ~self.silent[:, None]
        canonical = back.T @ loads
        products = [point.error_covariance_times(0, canonical[:, [i]]) for i, point in enumerate(self.points)]
        return back @ np.concatenate(products, axis=1)
