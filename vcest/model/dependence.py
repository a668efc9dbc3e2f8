"""The fixed effects by themselves: which levels the data can estimate, and their least-squares residuals.

Each trait's X'X is factored with dependent columns skipped. The order decides which those are: the
largest class keeps all its levels; then come the other classes, the covariates and the unknown-parent
groups, each with its best-filled level last, where it serves as the base.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.ordering import minimum_degree
from vcest.linalg.symbolic import analyse
from vcest.model.centring import anchor
from vcest.model.design import Effect, Term
from vcest.model.observations import Observations
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.errors import counted, listing

_DEPENDENT = 1e-9  # of a column's sum of squares, left after the earlier columns
_IN_ORDER = 3000  # columns outside the largest class; more are put in minimum-degree order


@dataclass(frozen=True)
class FixedPart:
    estimable: list[Array]  # for each effect, random ones too: its fixed levels by components
    residuals: Array  # records by traits
    freedom: Array  # of each trait's residuals
    dependent: list[str]

    @property
    def variances(self) -> Array:
        return (self.residuals**2).sum(0) / np.maximum(self.freedom, 1)


def analyse_fixed(effects: list[Effect], observations: Observations) -> FixedPart:
    counts = [effect.relationship.groups if effect.relationship else len(effect.levels) for effect in effects]
    estimable = [np.zeros((count, effect.width), bool) for count, effect in zip(counts, effects)]
    residuals, freedom, dependent, empty = observations.y.copy(), observations.observed.sum(0), [], 0
    confounded = False
    for trait in range(residuals.shape[1]):
        design = _TraitDesign(effects, observations, trait)
        if not len(design.owner):
            continue
        present, kept, residuals[:, trait] = design.fit()
        freedom[trait] -= kept.sum()
        for number, mask in enumerate(estimable):
            own = kept & (design.owner == number)
            mask[design.level[own], design.component[own]] = True
        lost = np.flatnonzero(present & ~kept)
        dependent += [design.name(column) for column in lost.tolist()]
        # Each further class loses one level as a matter of course. Any other loss is confounding.
        terms = {(design.owner[column], design.component[column]) for column in lost}
        confounded |= len(terms) < len(lost) or any(len(effects[owner].levels) == 1 for owner, _ in terms)
        empty += int((~present).sum())
    if dependent:
        (journal.warn if confounded else journal.note)(
            f"{counted(len(dependent), 'fixed level')} dependent on the others and set to zero: "
            f"{listing(dependent, len(dependent), 12)}. The fit is not affected."
        )
    if empty:
        journal.note(f"{counted(empty, 'fixed level')} without an observation of the trait, and set to zero")
    return FixedPart(estimable, residuals, freedom, dependent)


class _TraitDesign:
    """One trait's weighted X: sparse columns for the fixed terms, then Z Q for the groups, as products."""

    def __init__(self, effects: list[Effect], observations: Observations, trait: int) -> None:
        self.effects, self.trait, self.traits = effects, trait, observations.y.shape[1]
        self.root = np.sqrt(observations.weight) * observations.observed[:, trait]
        self.y = observations.y[:, trait] * self.root
        fixed = [effect for effect in effects if effect.relationship is None]
        self.first = anchor(fixed, trait)
        blocks, labels, present = [sparse.csr_array((len(self.y), 0))], [np.empty((3, 0), int)], []
        for number, effect in enumerate(effects):
            count = effect.relationship.groups if effect.relationship else len(effect.levels)
            for component in sorted({n for term in effect.terms for n in term.component[:, trait] if count and n >= 0}):
                labels.append(np.array([np.full(count, number), np.arange(count), np.full(count, component)]))
                if effect.relationship is None:
                    parts = [self._columns(term, component, count) for term in effect.terms]
                    blocks.append(sum(parts[1:], parts[0]))
                    present.append(np.any([np.bincount(part.indices, minlength=count) for part in parts], axis=0))
        self.x = sparse.hstack(blocks, format="csr")
        self.owner, self.level, self.component = np.hstack(labels)
        self.present = np.concatenate([*present, np.zeros(len(self.owner) - self.x.shape[1], bool)])

    def _columns(self, term: Term, component: int, count: int) -> sparse.csr_array:
        rows = np.flatnonzero((self.root > 0) & (term.level >= 0))
        values = self.root[rows] * term.covariates(rows)[:, term.component[:, self.trait].tolist().index(component)]
        return sparse.csr_array((values, (rows, term.level[rows])), (len(self.y), count))

    def name(self, column: int) -> str:
        effect = self.effects[self.owner[column]]
        term, trait = effect.components[self.component[column]]
        level = effect.levels[self.level[column] + (effect.relationship.size if effect.relationship else 0)].as_py()
        return f"{term}{'' if level == '-' else ' ' + level} ({trait})"

    def _grouped(self) -> list[tuple[Effect, Array]]:
        owners = np.unique(self.owner[self.x.shape[1] :])
        return [(self.effects[number], np.flatnonzero(self.owner == number)) for number in owners]

    def multiply(self, b: Array) -> Array:
        product = self.x @ b[: self.x.shape[1]]
        for effect, own in self._grouped():
            g = np.zeros((effect.related.groups, effect.width, b.shape[1]))
            g[self.level[own], self.component[own]] = b[own]
            u = effect.related.from_groups(g.reshape(len(g), -1)).reshape(-1, *g.shape[1:])
            product += (
                self.root[:, None] * effect.spread(u, np.zeros((len(self.y), self.traits, b.shape[1])))[:, self.trait]
            )
        return product

    def transpose(self, r: Array) -> Array:
        b = np.empty((len(self.owner), r.shape[1]))
        b[: self.x.shape[1]] = self.x.T @ r
        for effect, own in self._grouped():
            whole = np.zeros((len(self.y), self.traits, r.shape[1]))
            whole[:, self.trait] = self.root[:, None] * r
            u = effect.collect(whole)
            g = effect.related.to_groups(u.reshape(len(u), -1)).reshape(-1, *u.shape[1:])
            b[own] = g[self.level[own], self.component[own]]
        return b

    def _normal_matrix(self) -> sparse.csr_array:
        p, total = self.x.shape[1], len(self.owner)
        normal = self.x.T.tocsr() @ self.x
        if total == p:
            return normal
        pieces = spans(total - p, 4 * CHUNK // (len(self.y) * self.traits))
        units = (np.eye(total, span.stop - span.start, -p - span.start) for span in pieces)
        border = np.hstack([self.transpose(self.multiply(unit)) for unit in units])
        return sparse.block_array(
            [[normal, sparse.csr_array(border[:p])], [sparse.csr_array(border[:p].T), sparse.csr_array(border[p:])]],
            format="csr",
        )

    def _order(self, normal: sparse.csr_array) -> Array:
        effects, size = self.effects, normal.diagonal()
        stages = [3 if effect.relationship else 1 if effect.terms[0].values is None else 2 for effect in effects]
        if self.first is not None:
            stages[self.first] = 0
        stage = np.array(stages)[self.owner]
        # Counting all records, not this trait's, gives every trait the same base.
        for number, effect in enumerate(effects):
            if effect.relationship is None:
                size[self.owner == number] = np.bincount(effect.terms[0].level + 1, minlength=len(effect.levels) + 1)[
                    1:
                ][self.level[self.owner == number]]
        order = np.lexsort((size.astype(np.float32), self.component, self.owner, stage))
        lone = np.array([len(effect.levels) == 1 for effect in effects])[self.owner]
        middle = np.flatnonzero((stage > 0) & (stage < 3) & ~lone)
        if len(middle) <= _IN_ORDER:
            return order
        link = sparse.csr_array(normal != 0)
        head = link[stage == 0][:, middle]
        graph = sparse.triu(link[middle][:, middle] + head.T @ head, 1, format="csr")
        inner = middle[minimum_degree(graph + graph.T, np.ones(len(middle), np.int64))]
        rest = order[~np.isin(order, middle)]
        return np.concatenate([rest[stage[rest] == 0], inner, rest[stage[rest] > 0]])

    def fit(self) -> tuple[Array, Array, Array]:
        """Which columns have observations, which are kept, and the weighted residuals."""
        normal = self._normal_matrix()
        filled, columns = normal.diagonal() > 0, np.arange(len(self.owner))
        scale = 1 / np.sqrt(np.where(filled, normal.diagonal(), 1))
        matrix = PanelMatrix(analyse(normal, np.where(filled, columns, -1), order=self._order(normal)).layout)
        matrix.add_kronecker(columns[:, None], normal * scale[:, None] * scale, np.ones((1, 1)))
        factor, kept = Cholesky(matrix, skip=_DEPENDENT), filled.copy()
        kept[factor.skipped] = False
        b = scale[:, None] * factor.solve(scale[:, None] * self.transpose(self.y[:, None]))
        return filled | self.present, kept, self.y - self.multiply(b)[:, 0]
