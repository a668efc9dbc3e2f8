"""The sparse engine: the mixed model equations, their supernodal factor and its selected inverse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.symbolic import Analysis
from vcest.model.direct import analyse_equations, factorise, selected_inverse
from vcest.model.elements import Elements
from vcest.model.equations import Block, Equations
from vcest.model.model import Model
from vcest.reml.engine import Engine, Point, group_working, inner_products, log_likelihood, residual_working
from vcest.runtime import journal
from vcest.runtime.arrays import Array


class SparseEngine(Engine):
    name = "sparse"

    def __init__(self, model: Model, components: bool = True) -> None:
        super().__init__(model)
        self.components = components
        self.analysis: Analysis | None = None

    def floor(self, matrix: int) -> float:
        inverted = matrix < len(self.model.random) and (not self.components or self.model.random[matrix].related.groups)
        return 1e-6 if inverted else super().floor(matrix)

    def evaluate(self, roots: Sequence[Array]) -> Point:
        equations = Equations(self.model, roots, self.components)
        self.analysis = self.analysis or analyse_equations(equations)
        return SparsePoint(equations, self.analysis)


class SparsePoint(Point):
    def __init__(self, equations: Equations, analysis: Analysis) -> None:
        self.model, self.equations, self.analysis = equations.model, equations, analysis
        self.x = self.solve(equations.right_side())
        errors = self.model.observations.y[:, :, None] - equations.fitted(self.x)
        self.projected = equations.residuals.weigh(errors)
        # As a sum of squares, y'Py neither cancels nor feels a small error in x.
        quadratic = np.vdot(errors, self.projected) + np.vdot(
            self.x, equations.add_prior(self.x, np.zeros(self.x.shape))
        )
        freedom = self.model.observations.count - equations.fixed_rank
        determinants = equations.log_prior_determinant + self.factor.log_determinant
        self.log_likelihood = log_likelihood(freedom, determinants, float(quadratic))

    @cached_property
    def factor(self) -> Cholesky:
        return factorise(self.equations, self.analysis)

    def solve(self, right: Array) -> Array:
        factor = self.factor
        with journal.phase("solving"):
            return factor.solve(right)

    def project(self, f: Array) -> Array:
        equations = self.equations
        return equations.residuals.weigh(f - equations.fitted(self.solve(equations.right_side(f))))

    def absorb(self, f: Array) -> Array:
        """F'R^-1 F less the square of one forward solve: the last block of the augmented equations' factor."""
        factor = self.factor
        with journal.phase("solving"):
            weighed = self.equations.residuals.weigh(f)
            half = factor.forward(self.equations.collect(weighed))
            return inner_products(f, weighed) - half.T @ half

    def working(self, matrix: int, directions: Array) -> Array:
        groups = len(self.model.random)
        if matrix >= groups:
            return residual_working(self.model, matrix - groups, self.projected[:, :, 0], directions)
        block = self.equations.random[matrix]
        w = block.across("to_levels", block.of(self.x))[:, :, 0]
        # The solutions are K Z'Py G0, so K Z'Py needs no product with K.
        return group_working(self.model, matrix, w @ block.inner @ _left_inverse(block.basis), directions)

    def solutions(self) -> list[Array]:
        return self.equations.solutions(self.x)

    def traces(self) -> list[Array]:
        inverse = selected_inverse(self.factor)
        del self.factor
        with journal.phase("traces"):
            mixed, residual = self._traces_by_record(inverse)
            groups = [
                _from_components(block, part) if block.root is None else _from_traits(block, inverse)
                for block, part in zip(self.equations.random, mixed)
            ]
        return groups + residual

    def _traces_by_record(self, inverse: PanelMatrix) -> tuple[list[Array], list[Array]]:
        """Each group's S L = tr(Z' R^-1 W C^-1[:, w]), which needs no K^-1 (Meyer 2023), and each residual S."""
        equations, observations = self.equations, self.model.observations
        elements, traits = Elements(equations), observations.y.shape[1]
        mixed = {id(block): np.zeros(block.basis.shape) for block in equations.random}
        pattern, classes, _ = observations.patterns
        explained = np.zeros((len(classes), traits * traits))
        for batch in elements.covariances(inverse):
            weights = equations.residuals.blocks(batch.records)
            fitted = np.concatenate(batch.covariances, 2) @ np.concatenate(batch.rows, 2).transpose(0, 2, 1)
            fitted = fitted.reshape(len(fitted), -1) * observations.weight[batch.records, None]
            explained += np.column_stack([np.bincount(pattern[batch.records], cell, len(classes)) for cell in fitted.T])
            for slot, covariance in zip(elements.slots, batch.covariances):
                if slot.block.precision and slot.block.root is None:
                    design = slot.term.rows(batch.records, np.eye(slot.block.effect.width))
                    mixed[id(slot.block)] += inner_products(design, weights @ covariance)
        inverses = equations.residuals.inverses
        by_pattern = (
            np.bincount(pattern)[:, None, None] * inverses - inverses @ explained.reshape(inverses.shape) @ inverses
        )
        return list(mixed.values()), [by_pattern[classes == c].sum(0) for c in range(len(observations.classes))]


def _left_inverse(basis: Array) -> Array:
    scale = np.linalg.norm(basis, axis=1)
    scale[scale == 0] = 1
    return np.linalg.pinv(basis / scale[:, None]) / scale


def _from_components(block: Block, mixed: Array) -> Array:
    """S from S L. Of S's two estimates across a weak and a strong component, the strong one's is the precise one."""
    scale = np.linalg.norm(block.basis, axis=1)
    scale[scale == 0] = 1
    axes, lengths, turn = np.linalg.svd(block.basis / scale[:, None])
    s = np.zeros((len(axes),) * 2)
    s[:, : block.rank] = axes.T @ (scale[:, None] * mixed) @ turn.T / lengths
    s = np.tril(s) + np.tril(s, -1).T
    return axes @ s @ axes.T / np.outer(scale, scale)


def _from_traits(block: Block, inverse: PanelMatrix) -> Array:
    """G0^-1 (q G0 - T) G0^-1, with T[a, b] = tr(K^-1 C^ab)."""
    precision, inner = block.precision, block.inner
    assert precision
    t = inverse.trace_kronecker(block.numbers(), precision.sparse)
    if len(precision.block):
        t += inverse.trace_kronecker(block.numbers(precision.block), precision.dense)
    random_levels = block.size - block.effect.related.groups
    return block.basis @ (random_levels * inner - inner @ t @ inner) @ block.basis.T
