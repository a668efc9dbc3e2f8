"""The dense engine: V itself, for when there are fewer observations than dense equations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from vcest.engines.base import Engine, Point, Workload, group_working, log_likelihood
from vcest.engines.gls import LeastSquares, fixed_design, fixed_effects, predicted
from vcest.linalg import tiles
from vcest.model.design import RandomEffect
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, places, spans
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.jit import at, kernel
from vcest.runtime.threads import parallel


@dataclass(frozen=True)
class Kernel:
    """A group's K among its recorded levels, and for each component the observations that it reaches."""

    levels: Array
    matrix: Array
    reach: list[tuple[int, tuple[Array, Array, Array]]]  # component; observation, place in ``levels``, covariate

    @classmethod
    def of(cls, effect: RandomEffect, number: Array) -> "Kernel":
        levels, reach = effect.recorded, []
        place = places(levels, len(effect.levels))
        for term in effect.terms:
            for (b, trait), component in np.ndenumerate(term.component):
                rows = np.flatnonzero((number[:, trait] >= 0) & (place[term.level] >= 0))
                own = number[rows, trait], place[term.level[rows]], term.covariates(rows)[:, b].copy()
                reach += [(int(component), own)] if component >= 0 else []
        return cls(levels, effect.relationship.block(levels), reach)

    def visit(self, square: Array, weights: Array | None = None) -> Array:
        """Add Z (K x weights) Z' to the lower triangle, or without weights take the traces against it."""
        traces = np.zeros((1 + max(component for component, _ in self.reach),) * 2)
        for (a, rows), (b, columns) in product(self.reach, repeat=2):
            if weights is None or weights[a, b]:
                work = partial(self._piece, square, rows, columns, 0.0 if weights is None else weights[a, b])
                traces[a, b] += sum(parallel(work, spans(len(rows[0]), (1 << 20) // (len(columns[0]) + 1))))
        return traces + traces.T

    def _piece(
        self, square: Array, rows: tuple[Array, ...], columns: tuple[Array, ...], weight: float, span: slice
    ) -> float:
        return _visit(
            square, self.matrix, rows[0][span], rows[1][span], rows[2][span], columns[0], columns[1], columns[2], weight
        )


class DenseEngine(Engine):
    name = "dense"

    def cost(self, work: Workload) -> Cost:
        model = self.model
        n, total = model.observations.count, Cost()
        p = n - model.residual_df
        for effect in model.random:
            total += effect.relationship.block_cost(len(effect.recorded))
        visits = sum(sum(len(term.component) for term in effect.terms) ** 2 for effect in model.random)
        passes = 1 if work.task == "blup" else 2
        flops = n**3 / (1 if work.task == "reml" else 3) + (n * n * p + 4 * n * p * p + 80 * visits * n * n) * passes
        if work.task == "reliability":
            flops += n * n * sum(len(effect.levels) * (effect.width + 1) for effect in model.random)
        held = work.points * (n * n + n * p) + n * p
        return total + arithmetic(flops * work.evaluations, held + 3 * n * p + 4 * n * work.parameters, held)

    def reason(self) -> str:
        return f"V of {self.model.observations.count:,} observations"

    @cached_property
    def number(self) -> Array:
        """Each record's and trait's observation, or -1."""
        observed = self.model.observations.observed
        return np.where(observed, np.cumsum(observed).reshape(observed.shape) - 1, -1)

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [Kernel.of(effect, self.number) for effect in self.model.random]

    @cached_property
    def x(self) -> Array:
        return fixed_design(self.model)

    def pairs(self) -> Iterator[tuple[int, int, Array, tuple[Array, Array]]]:
        """Each two traits, the records that have both, and their places in the lower triangle of V."""
        for i, j in zip(*np.tril_indices(self.number.shape[1])):
            records = np.flatnonzero(np.minimum(self.number[:, i], self.number[:, j]) >= 0)
            yield int(i), int(j), records, (self.number[records, i], self.number[records, j])

    def evaluate(self, roots: Sequence[Array], y: Array | None = None) -> Point:
        y = self.model.observations.y[:, :, None] if y is None else y
        return DensePoint(self, roots, y)


class DensePoint(Point):
    def __init__(self, engine: DenseEngine, roots: Sequence[Array], y: Array) -> None:
        self.engine, self.model, self.matrices = engine, engine.model, [root @ root.T for root in roots]
        self.residuals = self.model.residuals_at(roots)
        self.observed = self.model.observations.observed
        half = self._fit.half(y[self.observed])
        self.b = self._fit.coefficients(y[self.observed])
        self.projected = self._on_records(self._solve(half, back=True))
        determinants = 2 * np.log(self._factor.diagonal()).sum() + self._fit.log_determinant
        self.log_likelihood = log_likelihood(self.model.residual_df, determinants, float(np.vdot(half, half)))

    @cached_property
    def _factor(self) -> Array:
        """L, in the lower triangle."""
        observations, kernels = self.model.observations, self.engine.kernels
        with journal.phase("assembling"):
            v, residuals = np.zeros((observations.count,) * 2), self.residuals.blocks(slice(None))
            for group, matrix in zip(kernels, self.matrices):
                group.visit(v, matrix)
            for i, j, records, entries in self.engine.pairs():
                v[entries] += residuals[records, i, j]
        with journal.phase("factorising"):
            return tiles.cholesky(v)

    @cached_property
    def _fit(self) -> LeastSquares:
        return LeastSquares(partial(tiles.solve_triangle, self._factor), self.engine.x)

    def _solve(self, f: Array, back: bool) -> Array:
        return tiles.solve_triangle(self._factor, f, back) if f.size else f

    def _on_records(self, values: Array) -> Array:
        whole = np.zeros((*self.observed.shape, values.shape[1]))
        whole[self.observed] = values
        return whole

    def project(self, f: Array) -> Array:
        return self._on_records(self._solve(self._fit.half(f[self.observed]), back=True))

    def absorb(self, f: Array) -> Array:
        half = self._fit.half(f[self.observed])
        return half.T @ half

    def working(self, matrix: int, directions: Array) -> Array:
        if matrix >= len(self.model.random):
            return self.residuals.derivative_times(matrix - len(self.model.random), directions, self.projected[:, :, 0])
        kernel, pulled = self.engine.kernels[matrix], self.model.random[matrix].zt_times(self.projected)[:, :, 0]
        pulled[kernel.levels] = kernel.matrix @ pulled[kernel.levels]
        return group_working(self.model, matrix, pulled, directions)

    def traces(self) -> list[Array]:
        observations, traits = self.model.observations, len(self.model.traits)
        with journal.phase("inverting"):
            fitted = self._solve(self._fit.basis, back=True)
            p = tiles.inverse_from_cholesky(self._factor)
            if fitted.size:
                tiles.add_gram(p, fitted, -1.0)
            del self._factor, self._fit
        with journal.phase("traces"):
            blocks = np.zeros((len(observations.y), traits, traits))
            for i, j, records, entries in self.engine.pairs():
                blocks[records, i, j] = blocks[records, j, i] = p[entries]
            residuals = self.residuals.traces(slice(None), blocks)
            return [*(kernel.visit(p) for kernel in self.engine.kernels), *residuals]

    def solutions(self) -> list[Array]:
        return predicted(self.model, self.b, self.projected, self.matrices)

    def error_covariances(self, groups: Sequence[int]) -> list[Array]:
        with journal.phase("prediction errors"):
            return [self._errors(group) for group in groups]

    def error_covariance_times(self, group: int, loads: Array) -> Array:
        """The matrix of ``_errors``, over all levels, times the loads."""
        effect, matrix, fit = self.model.random[group], self.matrices[group], self._fit
        prior = matrix @ effect.k_times(loads)
        on_records = effect.z_times(prior, np.zeros((*self.observed.shape, loads.shape[2])))
        white = self._solve(on_records[self.observed], back=False)
        gap = -fit.basis.T @ white
        from_fixed = np.zeros(1)
        if effect.fixed_levels:
            scaled = solve_triangular(fit.triangle, np.eye(len(fit.triangle)))
            shares = fixed_effects(self.model, scaled)[len(self.model.fixed) + group]
            gap += np.tensordot(shares, loads, ([0, 1], [0, 1]))
            from_fixed = shares @ gap
        explained = effect.k_zt_times(self._on_records(self._solve(white + fit.basis @ gap, back=True)))
        return prior - matrix @ explained + from_fixed

    def _errors(self, group: int) -> Array:
        """For u + M b, with C = cov(y, u): var(u) - C'V^-1 C + (M - C'V^-1 X) (X'V^-1 X)^-1 (...)'."""
        effect, kernel, matrix, fit = (
            self.model.random[group],
            self.engine.kernels[group],
            self.matrices[group],
            self._fit,
        )
        related, k, n = effect.relationship, effect.width, len(fit.basis)
        errors = related.exact_diagonal()[:, None, None] * matrix
        shares = None
        if related.fixed_levels:
            scaled = solve_triangular(fit.triangle, np.eye(len(fit.triangle)))
            shares = fixed_effects(self.model, scaled)[len(self.model.fixed) + group]
        whole = related.size == len(kernel.levels)
        for span in spans(related.size, max(CHUNK // max(n, related.size), 512) // k):
            columns = (
                kernel.matrix[:, span] if whole else related.columns(np.arange(span.start, span.stop))[kernel.levels]
            )
            c = np.zeros((n, columns.shape[1], k))
            for component, (rows, level, x) in kernel.reach:
                c[rows] += (x[:, None] * columns[level])[:, :, None] * matrix[component]
            white = self._solve(c.reshape(n, -1), back=False).T
            gap = (white @ fit.basis).reshape(c.shape[1], k, fit.basis.shape[1]) - (
                0 if shares is None else shares[span]
            )
            white = white.reshape(-1, k, n)
            errors[span] += gap @ gap.transpose(0, 2, 1) - white @ white.transpose(0, 2, 1)
        return errors


@kernel
def _visit(
    square: Array,
    k: Array,
    rows: Array,
    row_levels: Array,
    row_x: Array,
    columns: Array,
    levels: Array,
    x: Array,
    weight: float,
) -> float:
    """Over the lower triangle: add ``weight`` times the kernel, or if that is 0 sum its products with the square."""
    total, end = 0.0, 0
    for i in range(len(rows)):
        while end < len(columns) and columns[end] <= rows[i]:
            end += 1
        line, related = at(square, rows[i] * len(square)), at(k, row_levels[i] * len(k))
        column, level = at(columns, 0), at(levels, 0)
        if weight:
            for j in range(end):
                line[column[j]] += weight * row_x[i] * x[j] * related[level[j]]
        else:
            for j in range(end):
                total += row_x[i] * x[j] * related[level[j]] * line[column[j]] * (0.5 if column[j] == rows[i] else 1.0)
    return total
