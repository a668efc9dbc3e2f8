"""The fixed effects by themselves: which levels the data can estimate, and their least-squares residuals.

Each trait's X'X is factored with dependent columns skipped. The order decides which those are: the
largest class keeps all its levels; then come the other classes, the covariates and the unknown-parent
groups (UPG), each with its best-filled level last, where it is the one that is set to zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcest.io.tables.text import first_few
from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.supernodal.ordering import minimum_degree
from vcest.linalg.symbolic import analyse
from vcest.model.centring import largest_class
from vcest.model.design import Effect, RandomEffect, Term
from vcest.model.observations import Observations
from vcest.model.residuals.base import ResidualModel
from vcest.relationships.base import Relationship
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, Indices, Mask, spans
from vcest.runtime.errors import counted, listing
from vcest.runtime.threads import parallel

_DEPENDENT = 1e-9  # of a column's sum of squares, left after the earlier columns
_UPG_AT_ONCE = 8
_IN_ORDER = 3000  # columns outside the largest class; more are put in minimum-degree order


class _Stage(IntEnum):
    """The order in which columns are eliminated."""

    LARGEST_CLASS = 0
    CLASS = 1
    COVARIATE = 2
    UPG = 3


@dataclass(frozen=True)
class FixedPart:
    """The least-squares fit of the fixed effects, trait by trait."""

    estimable: list[Mask]  # for each effect, the random ones too: its fixed levels by components
    residuals: Floats  # records by traits, times the roots of their weights
    residual_df: Indices  # of each trait
    dependent: list[str]  # the names of the levels that have observations and are set to zero

    @property
    def variances(self) -> Floats:
        """Each trait's residual mean square."""
        return (self.residuals**2).sum(0) / np.maximum(self.residual_df, 1)


def analyse_fixed(
    fixed: list[Effect],
    random: list[RandomEffect],
    observations: Observations,
    residual: ResidualModel,
    told: dict[int, Mask],
) -> FixedPart:
    """Find the estimable levels, and tell the user of the others.

    ``told`` marks, by fixed effect, the levels without observations that the user knows of already.
    """
    estimable = [np.zeros((effect.fixed_levels, effect.width), bool) for effect in (*fixed, *random)]
    residuals = observations.y.copy()
    residual_df = observations.observed.sum(0)
    dependent = []
    empty = [np.zeros(mask.shape, bool) for mask in estimable]
    confounded = False
    for trait in range(residuals.shape[1]):
        design = _TraitDesign(fixed, random, observations, residual, trait)
        if not design.columns:
            continue
        has_observations, kept, residuals[:, trait] = design.fit()
        residual_df[trait] -= kept.sum()
        for number, mask in enumerate(estimable):
            in_effect = kept & (design.effect == number)
            mask[design.level[in_effect], design.component[in_effect]] = True
            is_empty = ~has_observations & (design.effect == number)
            empty[number][design.level[is_empty], design.component[is_empty]] = True
        dropped = np.flatnonzero(has_observations & ~kept)
        dependent += [design.name(column) for column in dropped.tolist()]
        confounded |= design.shows_confounding(dropped)
    if dependent:
        tell = journal.warn if confounded else journal.note
        tell(
            f"{counted(len(dependent), 'fixed level')} dependent on the others and set to zero: "
            f"{listing(dependent, len(dependent), 12)}. The fit is not affected."
        )
    for number, mask in told.items():
        empty[number] &= ~mask
    _note_empty_levels([*fixed, *random], empty)
    return FixedPart(estimable, residuals, residual_df, dependent)


def _note_empty_levels(effects: list[Effect], empty: list[Mask]) -> None:
    counts = []
    for effect, mask in zip(effects, empty):
        names = effect.levels[len(effect.levels) - effect.fixed_levels :]
        noun = "level" if effect.name == "fixed" else "group"
        for (term, trait), is_empty in zip(effect.components, mask.T):
            if is_empty.any():
                counts.append(
                    f"{counted(is_empty.sum(), noun)} of {term} for {trait} ({first_few(names.filter(is_empty), 2)})"
                )
    if counts:
        journal.note(f"Without an observation of the trait, and set to zero: {listing(counts, len(counts))}")


class _UpgPart(NamedTuple):
    """The columns Z Q of one component's UPG."""

    columns: slice
    z: sparse.csr_array
    relationship: Relationship


class _TraitDesign:
    """One trait's weighted X: sparse columns for the fixed effects, and then Z Q for the UPG, as products.

    ``effect``, ``level`` and ``component`` say what each column stands for; ``level`` counts the fixed levels.
    """

    def __init__(
        self,
        fixed: list[Effect],
        random: list[RandomEffect],
        observations: Observations,
        residual: ResidualModel,
        trait: int,
    ) -> None:
        self._fixed = fixed
        self._effects = [*fixed, *random]
        self._trait = trait
        self._records = len(observations.y)
        self._root_weights = np.sqrt(residual.weights(trait))
        self._y = observations.y[:, trait] * self._root_weights
        labels = [np.empty((3, 0), int)]
        entries = []
        first_column = 0
        for number, effect in enumerate(self._effects):
            count = effect.fixed_levels
            for component in self._components(effect):
                labels.append(np.array([np.full(count, number), np.arange(count), np.full(count, component)]))
                if number < len(fixed):
                    entries += [self._term_entries(term, component, first_column) for term in effect.terms]
                    first_column += count
        self._x = self._as_sparse(entries, first_column)
        self.effect, self.level, self.component = np.hstack(labels)
        self.columns = len(self.effect)
        self._has_records = np.bincount(self._x.indices, minlength=self.columns) > 0
        self._upg_parts = list(self._list_upg_parts(random))

    def _list_upg_parts(self, random: list[RandomEffect]) -> Iterator[_UpgPart]:
        start = self._x.shape[1]
        for effect in random:
            for component in self._components(effect) if effect.fixed_levels else ():
                terms = [term for term in effect.terms if component in term.component[:, self._trait]]
                z = self._as_sparse([self._term_entries(term, component) for term in terms], len(effect.levels))
                yield _UpgPart(slice(start, start + effect.fixed_levels), z, effect.relationship)
                start += effect.fixed_levels

    def _components(self, effect: Effect) -> list[int]:
        """The effect's components for this trait."""
        return sorted({number for term in effect.terms for number in term.component[:, self._trait] if number >= 0})

    def _term_entries(self, term: Term, component: int, first_column: int = 0) -> tuple[Indices, Floats]:
        """Each record's column, or -1 if it has none, and its weighted value there."""
        has_entry = (self._root_weights > 0) & (term.level >= 0)
        coefficient = term.component[:, self._trait].tolist().index(component)
        values = self._root_weights * term.covariates()[:, coefficient]
        return np.where(has_entry, first_column + term.level, -1), values

    def _as_sparse(self, entries: list[tuple[Indices, Floats]], width: int) -> sparse.csr_array:
        """Records by columns. Entries in the same place add up."""
        if not entries:
            return sparse.csr_array((self._records, width))
        columns, values = (np.column_stack(by_term) for by_term in zip(*entries))
        is_entry = columns >= 0
        index_type = np.int32 if columns.size < 1 << 31 else np.int64
        starts = np.append(0, np.cumsum(is_entry.ravel())[len(entries) - 1 :: len(entries)]).astype(index_type)
        return sparse.csr_array(
            (values[is_entry], columns[is_entry].astype(index_type), starts), (self._records, width)
        )

    def name(self, column: int) -> str:
        effect = self._effects[self.effect[column]]
        term, trait = effect.components[self.component[column]]
        first_fixed_level = len(effect.levels) - effect.fixed_levels
        level = effect.levels[first_fixed_level + self.level[column]].as_py()
        return f"{term} ({trait})" if level == "-" else f"{term} {level} ({trait})"

    def shows_confounding(self, dropped: Indices) -> bool:
        """Each further class loses one level as a matter of course, and a curve its constant. Other losses do."""
        losers = [(self.effect[column], self.component[column]) for column in dropped if not self._is_constant(column)]
        loses_its_only_level = any(len(self._effects[number].levels) == 1 for number, _ in losers)
        return len(set(losers)) < len(losers) or loses_its_only_level

    def _is_constant(self, column: int) -> bool:
        """Whether the column is a Legendre polynomial of degree 0."""
        term = self._effects[self.effect[column]].terms[0]
        is_legendre = term.spec is not None and term.spec.legendre is not None
        return is_legendre and self.component[column] == term.component[0, self._trait]

    def _multiply(self, b: Floats) -> Floats:
        """X B."""
        product = self._x @ b[: self._x.shape[1]]
        for columns, z, relationship in self._upg_parts:
            used = np.flatnonzero(b[columns].any(0))
            product[:, used] += z @ relationship.q_times(b[columns][:, used])
        return product

    def _multiply_transposed(self, r: Floats) -> Floats:
        """X'R."""
        on_upg = [relationship.qt_times(z.T @ r) for _, z, relationship in self._upg_parts]
        return np.vstack([self._x.T @ r, *on_upg])

    def _normal_matrix(self) -> sparse.csr_array:
        """X'X. The UPG's columns of it are dense, and are made a few at a time."""
        first_upg = self._x.shape[1]
        normal = self._x.T.tocsr() @ self._x
        if self.columns == first_upg:
            return normal

        def upg_columns(span: slice) -> Floats:
            units = np.eye(self.columns, span.stop - span.start, -first_upg - span.start)
            return self._multiply_transposed(self._multiply(units))

        pieces = parallel(upg_columns, spans(self.columns - first_upg, min(2 * CHUNK // self._records, _UPG_AT_ONCE)))
        border, corner = map(sparse.csr_array, np.vsplit(np.hstack(pieces), [first_upg]))
        return sparse.block_array([[normal, border], [border.T, corner]], format="csr")

    def _stages(self) -> Indices:
        stages = [_Stage.CLASS if effect.terms[0].values is None else _Stage.COVARIATE for effect in self._fixed]
        stages += [_Stage.UPG] * (len(self._effects) - len(self._fixed))
        largest = largest_class(self._fixed, self._trait)
        if largest is not None:
            stages[largest] = _Stage.LARGEST_CLASS
        return np.array(stages)[self.effect]

    def _elimination_order(self, normal: sparse.csr_array) -> Indices:
        """By stage, and within an effect from the least filled level; many classes go by minimum degree instead."""
        stage = self._stages()
        filling = normal.diagonal()
        # Counting all records, not this trait's, sets the same level to zero for every trait.
        for number, effect in enumerate(self._fixed):
            in_effect = self.effect == number
            filling[in_effect] = effect.terms[0].record_counts(len(effect.levels))[self.level[in_effect]]
        order = np.lexsort((filling.astype(np.float32), self.component, self.effect, stage))
        has_one_level = np.array([len(effect.levels) == 1 for effect in self._effects])[self.effect]
        middle = np.flatnonzero(np.isin(stage, [_Stage.CLASS, _Stage.COVARIATE]) & ~has_one_level)
        if len(middle) <= _IN_ORDER:
            return order
        linked = sparse.csr_array(normal != 0)
        to_largest = linked[stage == _Stage.LARGEST_CLASS][:, middle]
        graph = sparse.triu(linked[middle][:, middle] + to_largest.T @ to_largest, 1, format="csr")
        middle_order = middle[minimum_degree(graph + graph.T, np.ones(len(middle), np.int64))]
        rest = order[~np.isin(order, middle)]
        is_first = stage[rest] == _Stage.LARGEST_CLASS
        return np.concatenate([rest[is_first], middle_order, rest[~is_first]])

    def fit(self) -> tuple[Mask, Mask, Floats]:
        """Which columns have observations, which are kept, and the weighted residuals."""
        normal = self._normal_matrix()
        is_nonzero = normal.diagonal() > 0
        columns = np.arange(self.columns)
        scale = 1 / np.sqrt(np.where(is_nonzero, normal.diagonal(), 1))
        analysis = analyse(normal, np.where(is_nonzero, columns, -1), order=self._elimination_order(normal))
        matrix = PanelMatrix(analysis.layout)
        matrix.add_kronecker(columns[:, None], normal * scale[:, None] * scale, np.ones((1, 1)))
        factor = Cholesky(matrix, skip=_DEPENDENT)
        kept = is_nonzero.copy()
        kept[factor.skipped] = False
        b = scale[:, None] * factor.solve(scale[:, None] * self._multiply_transposed(self._y[:, None]))
        return is_nonzero | self._has_records, kept, self._y - self._multiply(b)[:, 0]
