"""Fitting the null model, one position, and the bootstrap's replicates: by rotation, or by a general engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from vcest.engines.base import log_likelihood
from vcest.engines.choice import engine_plans
from vcest.engines.gls import fixed_design
from vcest.io.tables.text import text
from vcest.linalg.dense import eigenpairs
from vcest.mme.sampling import simulate
from vcest.model.design import Component, RandomEffect, Term
from vcest.model.model import Model
from vcest.params import schema
from vcest.relationships.given import GivenFactor
from vcest.reml.search import maximise
from vcest.reml.start import phenotypic_matrix
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.planning import choose
from vcest.scan.low_rank import (
    BACKGROUND,
    QTL,
    RESIDUAL,
    TOLERANCE,
    Optimum,
    Problem,
    along_variance,
    on_grid,
    weighted_squares,
)


@dataclass(frozen=True)
class Estimate:
    variance: float
    residual: float
    background: float
    log_likelihood: float
    converged: bool


class Fitter(ABC):
    """One trait. ``prepare`` turns a position's factor over the records into whatever the other methods take."""

    replicates: Array
    slack = 0.0  # by how much a screened log-likelihood may fall short of the true one

    def __init__(self, model: Model) -> None:
        self.model, self.limit = model, model.parameters.reml.max_iterations or 200

    def prepare(self, z: Array) -> Array:
        return z

    @abstractmethod
    def fit(self, z: Array | None, replicate: int | None = None) -> Estimate:
        """Of the null model if z is None; on the data, or on a replicate."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> None:
        """Simulate replicates from the fitted null model."""

    @abstractmethod
    def screen(self, z: Array) -> Array:
        """Each replicate's log-likelihood, to within ``slack``."""


class Rotated(Fitter):
    """For at most one background variance. The records are turned once into contrasts on which its K is diagonal."""

    slack = 0.4

    @staticmethod
    def applies(model: Model) -> bool:
        estimated = all(matrix.settings.estimate and matrix.free.all() for matrix in model.matrices)
        return estimated and sum(effect.width for effect in model.random) <= 1 and len(model.residual.classes) == 1

    def cost(self, columns: int, replicates: int) -> Cost:
        n, background = self.model.observations.count, bool(self.model.random)
        each = columns * n * (2 * n * background + 30 * replicates + 2000)
        return arithmetic(
            each + 12 * n**3 * background, n * (4 * n * background + 3 * replicates + columns * (replicates > 0))
        )

    @cached_property
    def _rotation(self) -> tuple[Array, Array, float]:
        """Without a background, X's orthonormal columns; with one, the contrasts. Then d, and the likelihood's
        constant.
        """
        model, root = self.model, np.sqrt(self.model.residual.record_weights)[:, None]
        phenotypic_matrix(model)
        x = fixed_design(model) * root
        basis, triangle = (
            qr(x, mode="full" if model.random else "economic")
            if x.size
            else (np.eye(len(x), len(x) * bool(model.random)), x)
        )
        constant = log_likelihood(
            model.residual_df, 2 * np.log(np.abs(triangle.diagonal())).sum() - 2 * np.log(root).sum(), 0
        )
        if not model.random:
            return basis, np.zeros(len(x)), constant
        (effect,), contrasts = model.random, basis[:, x.shape[1] :]
        with journal.phase("rotating"):
            loads = effect.zt_times((contrasts * root)[:, None])[effect.recorded, 0]
            d, vectors = eigenpairs(loads.T @ effect.relationship.block(effect.recorded) @ loads)
        return contrasts @ vectors, np.where(d > 1e-12 * d.max(), d, 0), constant

    def prepare(self, z: Array) -> Array:
        basis, z = self._rotation[0], z * np.sqrt(self.model.residual.record_weights)[:, None]
        turned = basis.T @ z if self.model.random else z - basis @ (basis.T @ z)
        # What is left of a factor that the fixed effects span is rounding error.
        return turned if np.vdot(turned, turned) > 1e-20 * np.vdot(z, z) else turned[:, :0]

    @cached_property
    def _y(self) -> Array:
        return self.prepare(self.model.observations.y)[:, 0]

    def _diagonal(self, y: Array, d: Array) -> Optimum:
        """With no Z: from the best point of a grid, since the likelihood may have more than one maximum."""
        rows = self.model.residual_df
        _, g, e = along_variance(d, (d * y * y)[:, None], np.array([y @ y]), rows)
        return Problem(y, np.empty((len(y), 0)), d, rows - len(y)).maximise(np.array([0, g[0], e[0]]), self.limit)

    @cached_property
    def _nulls(self) -> dict[int | None, Optimum]:
        return {}

    def _null(self, y: Array, replicate: int | None) -> Optimum:
        if replicate not in self._nulls:
            self._nulls[replicate] = self._diagonal(y, self._rotation[1])
        return self._nulls[replicate]

    def fit(self, z: Array | None, replicate: int | None = None) -> Estimate:
        y, (_, d, constant) = self._y if replicate is None else self.replicates[:, replicate].copy(), self._rotation
        found = null = self._null(y, replicate)
        x = null.variances
        if z is not None and z.size and self.model.random:
            ratios = x[[BACKGROUND]] / x[RESIDUAL]
            start = on_grid(z, d, y[:, None], len(y), ratios, weighted_squares(d, y[:, None], ratios))[1][:, 0]
            found = Problem(y, z, d).maximise(
                start if start[QTL] else x, self.limit, TOLERANCE if replicate is None else 1e-6
            )
            x = found.variances
        elif z is not None and z.size:
            # Z's own axes make the problem diagonal, with one more row for all that Z does not reach.
            values, vectors = np.linalg.eigh(z.T @ z)
            keep = values > 1e-12 * values[-1]
            reached = (y @ z @ vectors)[keep] / np.sqrt(values[keep])
            found = self._diagonal(
                np.append(reached, np.sqrt(max(y @ y - reached @ reached, 0))), np.append(values[keep], 0)
            )
            x = found.variances[[BACKGROUND, QTL, RESIDUAL]]
        if not x[QTL] and found.log_likelihood < null.log_likelihood + 1e-6:
            found, x = replace(null, converged=found.converged and null.converged), null.variances
        return Estimate(
            x[QTL],
            x[RESIDUAL],
            x[BACKGROUND] if self.model.random else np.nan,
            found.log_likelihood + constant,
            found.converged,
        )

    def draw(self, count: int, rng: np.random.Generator) -> None:
        (basis, d, _), (_, g, e) = self._rotation, self._null(self._y, None).variances
        y = np.sqrt(g * d + e)[:, None] * rng.normal(size=(count, len(d))).T
        self.replicates = np.asfortranarray(y if self.model.random else y - basis @ (basis.T @ y))
        nulls = np.array([self._null(self.replicates[:, number].copy(), number).variances for number in range(count)])
        # The grid of background shares spans the replicates' own, and lower: a QTL takes from the background.
        shares = nulls[:, BACKGROUND] * d.mean() / (nulls[:, BACKGROUND] * d.mean() + nulls[:, RESIDUAL])
        spread = max(shares.std(), 0.01)
        low, high = max(shares.min() - 2 * spread, 0), min(shares.max() + spread, 1 - 1e-6)
        shares = np.linspace(low, high, int(np.clip((high - low) / (0.7 * spread), 4, 24)) + 1)
        self._ratios = shares / (1 - shares) / d.mean() if d.any() else np.zeros(1)
        # Screening is rough anyway, so it runs in single precision, on a scale that is safe there.
        self._unit = np.sqrt(np.mean(self.replicates**2))
        self._single = (self.replicates / self._unit).astype(np.float32)
        self._totals = weighted_squares(d, self.replicates / self._unit, self._ratios)

    def screen(self, z: Array) -> Array:
        rows, z = self.model.residual_df, z / (np.abs(z).max(initial=0) or 1)
        found = on_grid(z, self._rotation[1], self._single, rows, self._ratios, self._totals)[0]
        return found + self._rotation[2] - rows * np.log(self._unit)


class General(Fitter):
    """Any background: the position is one more random group, for the cheapest of REML's engines."""

    def cost(self, columns: int, replicates: int) -> Cost:
        return min(
            (plan.cost for plan in engine_plans(self.model, "reml") if plan.exact), key=lambda cost: cost.seconds
        )

    def _with_position(self, z: Array) -> Model:
        model, rows = self.model, np.arange(len(z), dtype=np.int32)
        spec, name, ids = schema.Term.model_validate("record"), "the position", text(map(str, rows))
        effect = RandomEffect(
            name,
            ids,
            [Component("record", model.traits[0])],
            [Term(spec, rows, None, np.zeros((1, 1), int))],
            GivenFactor(ids, z),
        )
        random = model.parameters.random | {name: schema.RandomGroup(terms=(spec,))}
        return replace(
            model, parameters=model.parameters.model_copy(update={"random": random}), random=[*model.random, effect]
        )

    def fit(self, z: Array | None, replicate: int | None = None) -> Estimate:
        model = self.model if z is None or not z.any() else self._with_position(z)
        if replicate is not None:
            model = replace(model, observations=replace(model.observations, y=self.replicates[:, :, replicate]))
        with journal.silenced():
            fit = maximise(choose([plan for plan in engine_plans(model, "reml") if plan.exact], "scan", "").method)
        matrices, groups = fit.space.matrices(fit.theta), len(self.model.random)
        if z is None and replicate is None:
            self._roots = fit.space.roots(fit.theta)
        variance = matrices[groups].item() if len(model.random) > groups else 0.0
        residual = float(np.mean(matrices[len(model.random) :]))
        return Estimate(
            variance * (variance > 1e-6 * residual), residual, np.nan, fit.history[-1].log_likelihood, fit.converged
        )

    def draw(self, count: int, rng: np.random.Generator) -> None:
        effects, self.replicates = simulate(self.model, self._roots, rng, count)
        for effect, u in zip(self.model.random, effects):
            effect.z_times(u, self.replicates)

    def screen(self, z: Array) -> Array:
        return np.array([self.fit(z, number).log_likelihood for number in range(self.replicates.shape[2])])
