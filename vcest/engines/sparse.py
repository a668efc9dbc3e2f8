"""The sparse engine: the mixed model equations, their supernodal factor and its selected inverse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vcest.engines.base import Engine, Point, Task, Workload, inner_products, log_likelihood
from vcest.engines.henderson import EquationsPoint, solve_augmented
from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.krylov import converged
from vcest.linalg.stacks import product, transposed
from vcest.linalg.symbolic import Analysis
from vcest.mme.blocks import RandomBlock
from vcest.mme.direct import analyse_equations, factorise, selected_inverse
from vcest.mme.elements import Elements
from vcest.mme.equations import Equations
from vcest.mme.iterative import solve_iteratively
from vcest.mme.preconditioner import Preconditioner
from vcest.model.model import Model
from vcest.runtime import journal, memory
from vcest.runtime.arrays import CHUNK, Array
from vcest.runtime.cost import Cost, arithmetic

_TOLERANCE, _MOST_ITERATIONS = 1e-7, 20_000  # of an iterative solve
_PROBES = 32


class SparseEngine(Engine):
    """With ``iterative`` every solve is by PCG, and the factor gives only the determinant and the traces."""

    name = "sparse"

    def __init__(self, model: Model, components: bool, iterative: bool = False) -> None:
        super().__init__(model)
        self.components, self.iterative = components, iterative
        self.products = 0
        self._shape: list[tuple[int, ...]] | None = None

    def obstacle(self, task: Task) -> str | None:
        if task == "reml" and not self.components:
            for matrix in self.model.matrices[: len(self.model.random)]:
                if matrix.rank < matrix.free.diagonal().sum():
                    return f"the reduced rank of {matrix.group} needs the scale of the components"
        return None

    def _analysis(self, equations: Equations) -> Analysis:
        shape = [(b.rank, b.size, len(b.precision.derived_levels)) for b in equations.random if b.precision]
        if self._shape is None or shape != self._shape:
            self._shape, self.analysis = list(shape), analyse_equations(equations)
        return self.analysis

    def cost(self, work: Workload) -> Cost:
        model, total = self.model, Cost()
        for related in {effect.relationship for effect in model.random}:
            total += related.precision_cost()
        if total.peak > memory.limit():
            return total  # it cannot fit, whatever the factor
        ranks = [
            effect.width if effect.relationship.fixed_levels else rank for effect, rank in zip(model.random, work.ranks)
        ]
        roots = [np.eye(effect.width, rank) for effect, rank in zip(model.random, ranks)]
        roots += [np.eye(len(model.traits))] * len(model.residual.classes)
        equations = Equations.at(
            model, roots, priors=[effect.relationship.precision_pattern for effect in model.random]
        )
        analysis, elements = self._analysis(equations), Elements(equations)
        heavy, clique = (
            len(elements.dense_records) * len(model.traits),
            sum(b.rank * len(levels) for b, levels in elements.clique),
        )
        # A singular matrix may yet turn out to need a dense square of its equations.
        square = max([clique, *(b.size * b.rank for b in equations.random if b.effect.relationship.may_be_singular)])
        entries = len(elements.sparse_records) * sum(slot.block.rank for slot in elements.terms) ** 2
        entries += sum(b.precision.sparse.nnz * b.rank**2 for b in equations.random if b.precision)
        scattered = 3000 * entries + (200 + 4 * work.parameters) * analysis.nonzeros + 2 * heavy * clique**2
        flops = 1.2 * analysis.flops * (1 if work.task == "blup" else 3) + scattered * (1 if work.task == "blup" else 2)
        vectors = (2 * model.observations.y.size * (1 + work.points) + 2.5 * equations.size) * (work.parameters + 2)
        peak = work.points * analysis.bytes / 8 + max(vectors, 2 * square**2, min(entries, 2 * CHUNK))
        return total + arithmetic(flops * work.evaluations, peak)

    def reason(self) -> str:
        return (
            "the inverse relationships alone"
            if self._shape is None
            else f"a factor of {self.analysis.nonzeros:,} entries"
        )

    def facts(self) -> dict[str, object]:
        facts: dict[str, object] = {"factor": {"nonzeros": self.analysis.nonzeros, "flops": self.analysis.flops}}
        return facts | ({"matrix_products": self.products} if self.iterative else {})

    def floor(self, matrix: int) -> float:
        return super().floor(matrix) if self.components else 1e-6

    def evaluate(self, roots: Sequence[Array], y: Array | None = None) -> Point:
        equations = Equations.at(self.model, roots, self.components)
        y = self.model.observations.y[:, :, None] if y is None else y
        return SparsePoint(self, equations, self._analysis(equations), y)


class SparsePoint(EquationsPoint):
    def __init__(self, engine: SparseEngine, equations: Equations, analysis: Analysis, y: Array) -> None:
        self.engine, self.analysis = engine, analysis
        super().__init__(equations, y)
        determinants = equations.log_prior_determinant + self.factor.log_determinant
        self.log_likelihood = log_likelihood(self.model.residual_df, determinants, self.quadratic)

    @cached_property
    def factor(self) -> Cholesky:
        return factorise(self.equations, self.analysis)

    def _inverse(self) -> PanelMatrix:
        inverse = selected_inverse(self.factor)
        del self.factor
        return inverse

    def solve(self, right: Array) -> Array:
        if self.engine.iterative:
            found = solve_iteratively(self.equations, right, _TOLERANCE, _MOST_ITERATIONS)
            self.engine.products += found.iterations * right.shape[1]
            return converged(found, "the equations")
        factor = self.factor
        with journal.phase("solving"):
            return factor.solve(right)

    def augmented(self, f: Array, right: Array) -> Array | None:
        found = solve_augmented(self.equations, Preconditioner(self.equations), f, right, _TOLERANCE, _MOST_ITERATIONS)
        self.engine.products += found.iterations
        return found.solution[self.equations.size :, 0] if found.converged else None

    def absorb(self, f: Array) -> Array:
        """F'R^-1 F less the square of one forward solve: the last block of the augmented equations' factor."""
        if self.engine.iterative:
            return super().absorb(f)
        factor = self.factor
        with journal.phase("solving"):
            weighed = self.equations.residuals.solve(f)
            half = factor.forward(self.equations.wt_times(weighed))
            return inner_products(f, weighed) - half.T @ half

    def traces(self) -> list[Array]:
        unfitted = [self._probed(block) for block in self.equations.random]
        inverse = self._inverse()
        with journal.phase("traces"):
            mixed, residual = self._traces_by_record(inverse)
            groups = [
                _from_components(block, part, rough) if block.root is None else _from_traits(block, inverse)
                for block, part, rough in zip(self.equations.random, mixed, unfitted)
            ]
        return groups + residual

    def _probed(self, block: RandomBlock) -> Array | None:
        """A rough S from random probes, for a matrix of reduced rank.

        The equations know nothing of the directions that the matrix lacks. S in those directions only
        bends the step, and has no say in where the iteration ends.
        """
        effect, observed = block.effect, self.model.observations.observed
        if not block.is_rank_deficient:
            return None
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (*observed.shape, _PROBES)) * observed[:, :, None]
        deviations = np.sqrt(np.maximum(self.model.fixed_part.variances, 1e-300))[:, None]
        projected = effect.zt_times(self.project(signs * deviations))
        s = np.einsum("lac,lbc->ab", projected, effect.k_zt_times(signs / deviations))
        return (s + s.T) / (2 * _PROBES)

    def error_covariances(self, groups: Sequence[int]) -> list[Array]:
        inverse = self._inverse()
        return [
            block.error_covariances(inverse)[: block.effect.relationship.size]
            for block in (self.equations.random[n] for n in groups)
        ]

    def _traces_by_record(self, inverse: PanelMatrix) -> tuple[list[Array], list[Array]]:
        """Each group's S L = tr(Z' R^-1 W C^-1[:, w]), which needs no K^-1 (Meyer 2023), and each residual S."""
        equations = self.equations
        residuals = equations.residuals
        elements = Elements(equations)
        mixed = {id(block): np.zeros(block.basis.shape) for block in equations.random if block.root is None}
        residual_traces = residuals.inverse_traces()
        for batch in elements.covariances(inverse):
            weights = residuals.inverse_blocks(batch.records)
            fitted = product(np.concatenate(batch.covariances, 2), transposed(np.concatenate(batch.designs, 2)))
            residual_traces -= residuals.traces(batch.records, product(weights, fitted, weights))
            for slot, covariance in zip(elements.terms, batch.covariances):
                if id(slot.block) in mixed:
                    design = slot.term.rows(batch.records, np.eye(slot.block.effect.width))
                    mixed[id(slot.block)] += inner_products(design, weights @ covariance)
        return [mixed.get(id(block), np.empty(0)) for block in equations.random], list(residual_traces)


def _from_components(block: RandomBlock, mixed: Array, rough: Array | None) -> Array:
    """S from S L. Of S's two estimates across a weak and a strong component, the strong one's is the precise one."""
    root = block.basis
    if rough is not None:
        # S L fixes all of S but its Schur complement, which alone is taken from the rough estimate.
        exact, probed = (s @ np.linalg.pinv(root.T @ s, 1e-14, hermitian=True) @ s.T for s in (mixed, rough @ root))
        return exact + rough - probed
    active = root.any(1)
    scale = np.linalg.norm(root[active], axis=1)
    axes, lengths, turn = np.linalg.svd(root[active] / scale[:, None])
    s = axes.T @ (scale[:, None] * mixed[active]) @ turn.T / lengths
    whole = np.zeros((len(root),) * 2)
    whole[np.ix_(active, active)] = axes @ (np.tril(s) + np.tril(s, -1).T) @ axes.T / np.outer(scale, scale)
    return whole


def _from_traits(block: RandomBlock, inverse: PanelMatrix) -> Array:
    """G0^-1 (q G0 - T) G0^-1, with T[a, b] = tr(K^-1 C^ab)."""
    precision, inner = block.precision, block.g0_inverse
    assert precision
    t = inverse.trace_kronecker(block.numbers(), precision.sparse)
    if len(precision.dense_unknowns):
        t += inverse.trace_kronecker(block.numbers(precision.dense_unknowns), precision.dense)
    random_levels = block.size - block.effect.relationship.fixed_levels
    return block.basis @ (random_levels * inner - inner @ t @ inner) @ block.basis.T
