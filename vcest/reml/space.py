"""The parameters that REML estimates, in coordinates that are free of units.

Each estimated matrix is C M C', where C is a root of its scale. The parameters are the free entries of M,
which are of order one whatever the traits' units, and the constraint is that M stays above a small floor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.engines.base import Engine
from vcest.model.covariances import CovarianceMatrix
from vcest.reml import start
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError


@dataclass(frozen=True)
class Chart:
    """The coordinates of one estimated matrix."""

    number: int  # among the model's matrices
    span: slice  # among the parameters
    whitening: Array  # C: components by those with variance
    free: Array  # M's entries that are parameters
    floor: float
    rank: int  # the most that M may have

    @property
    def reduced(self) -> bool:
        return self.rank < self.order

    @property
    def invertible(self) -> bool:
        """Whether the engine inverts this matrix, which then keeps the floor in all directions."""
        return self.floor > 1e-7

    @property
    def order(self) -> int:
        return len(self.free)

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        return np.nonzero(np.tril(self.free))

    @cached_property
    def units(self) -> Array:
        """How M changes with each parameter."""
        (i, j), units = self.pairs, np.zeros((len(self.pairs[0]), self.order, self.order))
        units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1
        return units

    @cached_property
    def directions(self) -> Array:
        """How the matrix itself changes with each parameter."""
        return self.whitening @ self.units @ self.whitening.T

    def matrix(self, theta: Array) -> Array:
        m = np.zeros(self.free.shape)
        m[self.pairs] = m[self.pairs[::-1]] = theta[self.span]
        return m

    def whiten(self, matrix: Array) -> Array:
        active = self.whitening.any(1)
        deviations = np.linalg.norm(self.whitening[active], axis=1)
        inverse = np.linalg.inv(self.whitening[active] / deviations[:, None]) / deviations
        return inverse @ matrix[np.ix_(active, active)] @ inverse.T

    def root(self, theta: Array) -> Array:
        values, vectors = np.linalg.eigh(self.matrix(theta))
        root = self.whitening @ (vectors * np.sqrt(np.maximum(values, self.floor)))
        return root if self.invertible else root[:, -self.rank :]

    def interior(self, m: Array) -> Array:
        """The parameters of m, moved off the boundary if they lie on or beyond it."""
        m = m * self.free
        values = np.linalg.eigvalsh(m)
        lift = 0 if values[0] >= max(2 * self.floor, 1e-9 * values[-1]) else 1e-3 * max(values[-1], 0.1) - values[0]
        m += lift * np.eye(self.order)
        if self.reduced:
            # Where eigenvalues tie, keep the directions in which all components move together.
            values, vectors = np.linalg.eigh(m + 1e-6 * values[-1])
            m = vectors[:, -self.rank :] * values[-self.rank :] @ vectors[:, -self.rank :].T
        return m[self.pairs]

    def curvature(self, inverse: Array) -> Array:
        """tr(N E N F) for every two of the units E and F, given N."""
        i, j = self.pairs
        twice = np.where(i == j, 1.0, 2.0)
        products = inverse[i[:, None], i] * inverse[j[:, None], j] + inverse[i[:, None], j] * inverse[j[:, None], i]
        return products * np.outer(twice, twice) / 2


class Space:
    def __init__(self, engine: Engine) -> None:
        self.model = model = engine.model
        self.scales, self.charts, self.size = start.scales(model), list[Chart](), 0
        self.held: dict[int, Array] = {}
        for number, matrix in enumerate(model.matrices):
            model.require_variances(number, matrix.free.diagonal())
            if not matrix.settings.estimate:
                self.held[number] = model.given_root(number)
            elif not matrix.free.any():
                self.held[number] = np.zeros((len(matrix.free), 0))
            else:
                self._add(number, matrix, engine.floor(number))
            if matrix.is_residual and matrix.settings.estimate:
                seen = model.residual.observed_together(number - len(model.random)).diagonal()
                if (seen & ~matrix.free.diagonal()).any():
                    raise InputError(
                        f"{matrix.where}: a residual variance cannot be held at zero. Give it a starting value."
                    )

    def _add(self, number: int, matrix: CovarianceMatrix, floor: float) -> None:
        active = matrix.free.diagonal()
        free, scale = matrix.free[np.ix_(active, active)], self.scales[number][np.ix_(active, active)]
        # Only a diagonal C keeps zeros where they are.
        whitening = np.zeros((len(active), len(free)))
        whitening[active] = (
            np.linalg.cholesky(scale) if free.all() else np.diag(np.linalg.inv(scale).diagonal() ** -0.5)
        )
        count = int(np.tril(free).sum())
        self.charts.append(Chart(number, slice(self.size, self.size + count), whitening, free, floor, matrix.rank))
        self.size += count

    def __iter__(self) -> Iterator[Chart]:
        return iter(self.charts)

    def gather(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([np.empty(0), *parts])

    def from_data(self) -> Array:
        shares = start.shares(self.model)
        return self.gather([chart.interior(shares[chart.number] * np.eye(chart.order)) for chart in self])

    def at_random(self, rng: np.random.Generator) -> Array:
        """Lopsided matrices, each of which explains a random share of the variance."""
        roots = [rng.normal(size=(chart.order,) * 2) * rng.uniform(0.05, 1) / np.sqrt(chart.order) for chart in self]
        return self.gather(
            [chart.interior(root @ root.T + 0.01 * np.eye(len(root))) for chart, root in zip(self, roots)]
        )

    def from_user(self) -> Array:
        """The given matrices, and the data's starting values for the others."""
        theta = self.from_data()
        for chart in self:
            if (given := self.model.matrices[chart.number].given) is not None:
                theta[chart.span] = chart.interior(chart.whiten(given))
        return theta

    def roots(self, theta: Array) -> list[Array]:
        roots = self.held | {chart.number: chart.root(theta) for chart in self}
        return [roots[number] for number in range(len(roots))]

    def matrices(self, theta: Array) -> list[Array]:
        """With held matrices and held zeros exactly as they were given."""
        matrices = [
            np.zeros(matrix.free.shape) if matrix.settings.estimate else matrix.required()
            for matrix in self.model.matrices
        ]
        for chart in self:
            root, c = chart.root(theta), chart.whitening
            matrices[chart.number] = root @ root.T if chart.reduced else c @ chart.matrix(theta) @ c.T
        return matrices
