"""The engine for factor-analytic matrices with independent residuals (Thompson, Cullis, Smith and Gilmour 2003).

Its vectors have a row for each observation, record by record, and one trait. All priors are K^-1 itself, so specific
variances may be zero.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.engines.base import SAMPLE_TOLERANCE, Engine, Evaluation, Task, Traces, Workload, log_likelihood
from vcest.engines.factors.design import ObservationDesign, Unknowns, as_sparse, lay_out
from vcest.engines.sparse_traces import completed, divided_by_root
from vcest.linalg import tiles
from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.supernodal.ordering import minimum_degree
from vcest.linalg.symbolic import Analysis, analyse
from vcest.mme.direct import selected_inverse
from vcest.model.design import RandomEffect, flat
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, Indices, all_but, spans
from vcest.runtime.cost import Cost, arithmetic

_PROBES = 32  # for the traces that only bend a step
_ENTRY_FLOPS = 3000  # as in the sparse engine
_NONZERO_FLOPS = 200


class FactorEngine(Engine):
    name = "factors"
    takes_factors = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.record, self.trait = np.nonzero(model.observations.observed)
        self._analyses: dict[tuple[int, ...], Analysis] = {}

    def obstacle(self, task: Task) -> str | None:
        model = self.model
        if task != "reml":
            return "it only estimates variances"
        for number, matrix in enumerate(model.matrices[len(model.random) :]):
            is_used = matrix.free if matrix.settings.estimate else matrix.required() != 0
            if np.tril(is_used & model.residual.observed_together(number), -1).any():
                return "it needs independent residuals, as with the residual's structure diagonal"
            if matrix.settings.structure.is_patterned:
                return "it needs a plain residual matrix"
        if any(correlation.is_estimated for correlation in model.correlations):
            return f"it cannot estimate {model.correlations[0].name}"
        for effect in model.random:
            if effect.relationship.extra_levels or effect.relationship.may_be_singular:
                return f"it needs regular relationships without unknown-parent groups, which {effect.name} lacks"
        return None

    @cached_property
    def incidences(self) -> list[ObservationDesign]:
        return [ObservationDesign(effect, self.model.observations.observed) for effect in self.model.effects]

    def from_records(self, y: Floats) -> Floats:
        return y[self.record, self.trait][:, None]

    def to_records(self, f: Floats) -> Floats:
        on_records = np.zeros((*self.model.observations.y.shape, f.shape[2]))
        on_records[self.record, self.trait] = f[:, 0]
        return on_records

    def analysis(self, layout: list[Unknowns]) -> Analysis:
        """A level's factors are one node, and every other unknown is a node by itself."""
        key = tuple(unknowns.stop for unknowns in layout)
        if key not in self._analyses:
            with journal.phase("ordering"):
                self._analyses[key] = self._analyse(layout)
        return self._analyses[key]

    def _analyse(self, layout: list[Unknowns]) -> Analysis:
        model = self.model
        size = layout[-1].stop
        node = np.append(np.arange(size), -1)
        for unknowns in layout:
            node[unknowns.factors] = unknowns.factors[:, :1]
        for unknowns, estimable in zip(layout, model.fixed_part.estimable[: len(model.fixed)]):
            node[unknowns.specifics[~estimable]] = -1
        equations, _ = design_entries(layout)
        design = as_sparse(node[equations], np.ones(equations.shape), size)
        links = [np.array((design.T @ design).tocoo().coords)]
        cliques = []
        for unknowns, effect in zip(layout[len(model.fixed) :], model.random):
            pattern = effect.relationship.precision_pattern
            pairs = np.array(sparse.tril(pattern.sparse, -1).coords)
            for nodes in np.hstack([unknowns.factors[:, :1], unknowns.specifics]).T:
                links.append(nodes[pairs])
                cliques.append(nodes[pattern.dense_unknowns])
        ends = np.hstack(links)
        ends = ends[:, ends[0] != ends[1]]
        graph = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
        specifics = np.concatenate([np.empty(0, int), *(one.specifics.ravel() for one in layout[len(model.fixed) :])])
        orders = [None, _specifics_first(graph, specifics)] if len(specifics) else [None]
        return min((analyse(graph, node[:-1], cliques, order) for order in orders), key=lambda one: one.flops)

    def _planned(self, work: Workload) -> list[Unknowns]:
        roots: list[Floats] = []
        for matrix, rank in zip(self.model.matrices, work.ranks):
            order = len(matrix.components)
            factors = matrix.settings.structure.factor_analytic if matrix.settings.estimate else None
            roots.append(np.ones((order, order + factors if factors else rank)))
        return lay_out(self.model, self.incidences, roots)

    def cost(self, work: Workload) -> Cost:
        layout = self._planned(work)
        analysis = self.analysis(layout)
        observations, width = design_entries(layout)[0].shape
        flops = 3.6 * analysis.flops + 2 * _ENTRY_FLOPS * observations * width**2
        flops += 2 * (_NONZERO_FLOPS + 4 * work.parameters) * analysis.nonzeros
        vectors = (4 * observations + 3 * layout[-1].stop) * (work.parameters + 2)
        precisions = sum((effect.relationship.precision_cost() for effect in self.model.random), Cost())
        return precisions + arithmetic(flops * work.evaluations, analysis.bytes / 8 + vectors)

    def reason(self, work: Workload) -> str:
        return f"a factor of {self.analysis(self._planned(work)).nonzeros:,} entries"

    def evaluate(
        self, roots: Sequence[Floats], y: Floats | None = None, correlations: Floats | None = None
    ) -> Evaluation:
        return _FactorEvaluation(self, list(roots), (self.response if y is None else y)[:, 0])


def _specifics_first(graph: sparse.coo_array, specifics: Indices) -> Indices:
    """An order of the nodes. Minimum degree alone takes some factors early, which ties all the components together."""
    links = sparse.csr_array(graph + graph.T)
    first = specifics[minimum_degree(links[specifics][:, specifics], np.ones(len(specifics), np.int64))]
    rest = all_but(specifics, links.shape[0])
    return np.append(first, rest[np.argsort(np.diff(links.indptr)[rest], kind="stable")])


def design_entries(layout: list[Unknowns]) -> tuple[Indices, Floats]:
    """Each observation's equations and values, over all the effects."""
    equations, values = zip(*(unknowns.entries() for unknowns in layout))
    return np.hstack(list(map(flat, equations))), np.hstack(list(map(flat, values)))


class _FactorEvaluation(Evaluation):
    def __init__(self, engine: FactorEngine, roots: list[Floats], y: Floats) -> None:
        model = engine.model
        self._engine = engine
        self._model = model
        self._layout = lay_out(model, engine.incidences, roots)
        self._random = list(zip(self._layout[len(model.fixed) :], model.random))
        self._equations, self._values = design_entries(self._layout)
        self._w = as_sparse(self._equations, self._values, self._layout[-1].stop)
        self._class = model.residual.record_class[engine.record]
        weights = np.column_stack([model.residual.weights(trait) for trait in range(len(model.traits))])
        self._weight = weights[engine.record, engine.trait]
        variances = np.array([(root**2).sum(1) for root in roots[len(model.random) :]])
        self._r_inverse = (self._weight / variances[self._class, engine.trait])[:, None]
        self._factor: Cholesky | None = None

        self._x = self._factorise().solve(self._w.T @ (self._r_inverse * y))
        errors = y - self._w @ self._x
        self.projected = (self._r_inverse * errors)[:, None]
        quadratic = np.vdot(errors, self.projected)
        log_determinants = self._factorise().log_determinant - np.log(self._r_inverse).sum()
        for unknowns, effect in self._random:
            w = self._x[np.hstack([unknowns.factors, unknowns.specifics]), 0]
            quadratic += np.vdot(w, effect.relationship.precision.precision_times(w))
            log_determinants += w.shape[1] * effect.relationship.precision.log_determinant
        self.log_likelihood = log_likelihood(model.residual_df, log_determinants, float(quadratic))

    def _factorise(self) -> Cholesky:
        if self._factor is None:
            with journal.phase("assembling"):
                matrix = PanelMatrix(self._engine.analysis(self._layout).layout)
                for span in self._spans():
                    values = self._values[span]
                    blocks = (self._r_inverse[span] * values)[:, :, None] * values[:, None]
                    matrix.add(self._equations[span], self._equations[span], blocks)
                for unknowns, effect in self._random:
                    precision = effect.relationship.precision
                    for equations in np.hstack([unknowns.factors, unknowns.specifics]).T[:, :, None]:
                        matrix.add_kronecker(equations, precision.sparse, np.eye(1))
                        if len(precision.dense_unknowns):
                            matrix.add_kronecker(equations[precision.dense_unknowns], precision.dense, np.eye(1))
            with journal.phase("factorising"):
                self._factor = Cholesky(matrix)
        return self._factor

    def _spans(self) -> list[slice]:
        return list(spans(len(self._values), CHUNK // 8 // self._values.shape[1] ** 2))

    def project(self, f: Floats) -> Floats:
        x = self._factorise().solve(self._w.T @ (self._r_inverse * f[:, 0]))
        return (self._r_inverse * (f[:, 0] - self._w @ x))[:, None]

    def absorb(self, f: Floats) -> Floats:
        factor = self._factorise()
        with journal.phase("solving"):
            border = factor.forward(self._w.T @ (self._r_inverse * f[:, 0]))
            return tiles.gram((np.sqrt(self._r_inverse) * f[:, 0]).T) - tiles.gram(border.T)

    def working_variates(self, matrix: int, directions: Floats) -> Floats:
        py = self.projected[:, 0]
        if matrix >= len(self._random):
            in_class = (self._class == matrix - len(self._random)) / self._weight
            return (in_class[:, None] * py * np.einsum("paa->ap", directions)[self._engine.trait])[:, None]
        unknowns, effect = self._random[matrix]
        on_levels = effect.k_times(unknowns.incidence.zt_times(py))[:, :, 0]
        changes = tiles.product(on_levels, np.moveaxis(directions, 0, 2).reshape(effect.width, -1))
        return unknowns.incidence.z_times(changes.reshape(*on_levels.shape, -1))[:, None]

    def traces(self, tolerance: float = SAMPLE_TOLERANCE) -> Traces:
        """With W C^-1 at each observation's own equations, S times the root is a sum over them, as in ``sparse``."""
        model = self._model
        rough = [self._probed_trace(unknowns, effect) for unknowns, effect in self._random]
        factor = self._factorise()
        self._factor = None
        inverse = selected_inverse(factor)
        with journal.phase("traces"):
            parts = (
                np.einsum("na,nab->nb", self._values[span], inverse.take(self._equations[span], self._equations[span]))
                for span in self._spans()
            )
            weighted = self._r_inverse * np.vstack(list(parts))
            ends = np.cumsum([unknowns.entries()[0][0].size for unknowns in self._layout])
            by_effect = np.split(weighted, ends[:-1], axis=1)[len(model.fixed) :]
            of_effects = list(map(_trace, self._layout[len(model.fixed) :], by_effect, rough))
            p_diagonal = self._r_inverse[:, 0] * (1 - (weighted * self._values).sum(1))
            sums = np.zeros((len(model.residual.classes), len(model.traits)))
            np.add.at(sums, (self._class, self._engine.trait), p_diagonal / self._weight)
        return Traces([*of_effects, *map(np.diag, sums)])

    def _probed_trace(self, unknowns: Unknowns, effect: RandomEffect) -> Floats | None:
        """A rough S, where the equations do not give all of it."""
        if not len(unknowns.deviations) and unknowns.loadings.shape[1] >= unknowns.loadings.any(1).sum():
            return None
        with journal.phase("traces"):
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self._values), _PROBES))
            deviations = self._r_inverse**-0.5
            projected = unknowns.incidence.zt_times(self.project((signs * deviations)[:, None])[:, 0])
            s = np.tensordot(
                projected, effect.k_times(unknowns.incidence.zt_times(signs / deviations)), ([0, 2], [0, 2])
            )
        return (s + s.T) / (2 * _PROBES)

    def solutions(self) -> list[Floats]:
        return [unknowns.values(self._x)[:, :, 0] for unknowns in self._layout]

    def fixed_influence(self, loads: list[Floats]) -> tuple[list[Floats], Floats]:
        right = np.zeros((len(self._x), loads[0].shape[2]))
        for unknowns, part in zip(self._layout, loads):
            right[unknowns.specifics] = part
        x = self._factorise().solve(right)
        values = [unknowns.values(x) for unknowns in self._layout[: len(loads)]]
        return values, (self._r_inverse * (self._w @ x))[:, None]


def _trace(unknowns: Unknowns, weighted: Floats, rough: Floats | None) -> Floats:
    """S of one random effect, from R^-1 W C^-1 at its own entries of the design.

    S L and the diagonal of S are exact, and they decide where the iteration ends. The rest is the nearest to ``rough``.
    """
    incidence = unknowns.incidence
    order, factors = unknowns.loadings.shape
    weighted = weighted.reshape(*incidence.x.shape, -1) * incidence.x[:, :, None]
    times_root = np.zeros((order, weighted.shape[2]))
    np.add.at(times_root, incidence.component, weighted)
    if rough is None:
        return divided_by_root(unknowns.loadings, times_root)
    if not len(unknowns.deviations):
        return completed(unknowns.loadings, times_root, rough)
    units = np.sqrt((unknowns.loadings**2).sum(1) + unknowns.deviations**2)
    s = rough * np.outer(units, units)
    loadings = unknowns.loadings / units[:, None]
    identity = np.eye(order)
    halves = [np.outer(unit, column) for unit in identity for column in loadings.T] + list(map(np.diag, identity))
    conditions = np.array([(half + half.T).ravel() / 2 for half in halves])
    exact = np.append(times_root[:, :factors] * units[:, None], times_root[:, factors] / unknowns.deviations * units**2)
    s += np.linalg.lstsq(conditions, exact - conditions @ s.ravel(), 1e-7)[0].reshape(order, order)
    return s / np.outer(units, units)
