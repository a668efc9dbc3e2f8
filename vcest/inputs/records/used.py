"""Which observations enter the analysis."""

from collections.abc import Callable, Sequence

import numpy as np

from vcest.inputs.records.categories import read_categories
from vcest.inputs.records.class_levels import ClassUse, check_levels
from vcest.inputs.records.columns import Columns
from vcest.inputs.records.zero_codes import report_level_zero, warn_of_scores_from_zero
from vcest.io.tables.ids import likely_cause
from vcest.io.tables.text import MISSING, Text, among, encode, first_few, lookup, sample_rows
from vcest.params.schema import Parameters, Term
from vcest.pedigree.reading.names import names_a_parent
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.runtime.errors import InputError, counted, listing, titled

_CHECKED_ROWS = 200_000
"""The levels of a class are checked in at most this many records; a level that is rarer than that does little harm."""


class Records(Columns):
    """The data file's rows. ``y`` is rows by traits, and ``observed`` marks the values in it that are used.

    A categorical trait's values are the scores 1, 2, ..., and ``categories`` has their names by the trait's number.
    """

    def __init__(
        self, parameters: Parameters, id_columns: Sequence[str], unknown: Sequence[str], dams_of: Callable[[Text], Text]
    ) -> None:
        super().__init__(parameters, id_columns, unknown, dams_of)
        self.categories: dict[int, tuple[str, ...]] = {}
        self.y = np.column_stack([self._read_trait(number) for number in range(len(parameters.traits))])
        self.observed: Mask = ~np.isnan(self.y)
        self._leave_out_incomplete()
        self._check_classes()
        self._warn_of_own_covariates()
        if parameters.blupf90.layout:
            self._check_numbered_classes()

    def _read_trait(self, number: int) -> Floats:
        trait = self.parameters.traits[number]
        if trait not in self.parameters.categorical:
            values = self.numbers(self.parameters.column_of(trait), self.data.missing_traits)
        else:
            self.categories[number], values = read_categories(self.table, self.parameters, trait)
        warn_of_scores_from_zero(self.table, self.parameters, trait, values)
        return values

    def _check_classes(self) -> None:
        """Check the levels that the used records have. The pedigree checks the IDs that are looked up in it."""
        used = np.flatnonzero(self.observed.any(axis=1))
        rows = used[sample_rows(len(used), _CHECKED_ROWS)]
        terms = self.parameters.terms
        if self.parameters.residual.by:
            terms = [*terms, Term.model_validate(self.parameters.residual.by)]
        for column in dict.fromkeys(column for term in terms for column in term.classes):
            if column.lower() in self._pedigree_columns or column in self.data.derived:
                continue
            users = [term for term in terms if column in term.classes]
            applies = np.any([self.applies(term) for term in users], axis=0)
            levels = self.labels(column).take(rows[self.observed[rows][:, applies].any(axis=1)]).unique().drop_null()
            levels = levels.filter(~among(levels, (level for term in users for level in term.none)))
            check_levels(levels, self._where(column), self.data, self._use_of(column, users))

    def _warn_of_own_covariates(self) -> None:
        for term in self.parameters.terms:
            for trait in term.traits or self.parameters.traits:
                if term.covariate == self.parameters.column_of(trait):
                    journal.warn(
                        f"{self._where(term.covariate)}: {titled('trait', trait)} is its own covariate, which leaves "
                        "nothing for the other effects. Name only the other traits under that term's 'traits'."
                    )

    def _check_numbered_classes(self) -> None:
        """A random term says of itself how many records lack a level."""
        for term in self.parameters.fixed_terms:
            if term.numeric and "0" in term.none and len(term.classes) == 1:
                (column,) = term.classes
                applies = self.observed[:, self.applies(term)].any(axis=1)
                levels = self.whole_numbers(column, term.levels).filter(applies)
                report_level_zero(self._where(column), levels, self.parameters.blupf90.coded)

    def _use_of(self, column: str, terms: list[Term]) -> ClassUse:
        # Where the user has listed just the usual codes, or the pedigree has an animal 0, a 0 is meant as a level.
        zero_may_be_unknown = "0" in self._unknown and self.data.missing_levels != MISSING
        return ClassUse(
            is_random=self._is_random(column),
            is_numeric=all(term.numeric for term in terms),
            holds_parents=names_a_parent(column) and zero_may_be_unknown,
        )

    def applies(self, term: Term) -> Mask:
        """Whether the term applies to each trait."""
        return np.array([trait in (term.traits or self.parameters.traits) for trait in self.parameters.traits])

    def leave_out(self, rows: Mask, why: str, traits: Mask | bool = True) -> None:
        """Leave out the observations of these traits in these rows, and say why."""
        lost = self.observed & rows[:, None] & traits
        if lost.any():
            lines = self.table.lines[lost.any(axis=1)]
            journal.warn(
                f"{self.table.path}: {counted(int(lost.sum()), 'observation')} left out, because {why} "
                f"({'line' if len(lines) == 1 else 'lines'} {listing(lines, len(lines))})."
            )
            self.observed &= ~lost

    def _leave_out_incomplete(self) -> None:
        """An observation needs its fixed classes, its covariates, its residual class and a positive weight."""
        parameters = self.parameters
        for term in parameters.fixed_terms:
            if not term.none:  # a term that may have no effect on a record does not need a level
                for column in term.classes:
                    self.leave_out(np.array(self.labels(column).is_null()), f"{column} is missing", self.applies(term))
        for term in parameters.terms:
            if term.covariate:
                lacks_covariate = np.isnan(self.numbers(term.covariate))
                if term.classes:
                    lacks_covariate &= np.array(self.classes(term).is_valid())
                self.leave_out(lacks_covariate, f"{term.covariate} is missing", self.applies(term))
        residual_class = parameters.residual.by
        if residual_class:
            lacks_class = np.array(self.labels(residual_class).is_null())
            self.leave_out(lacks_class, f"the residual class {residual_class} is missing")
        for column in parameters.residual.log_linear:
            self.leave_out(np.isnan(self.numbers(column)), f"{column} is missing")
        if isinstance(self.data.weight, dict):
            for trait, column in self.data.weight.items():
                self._require_weights(trait, column)
        elif self.data.weight:
            self._leave_out_weightless(self.data.weight)

    def _require_weights(self, trait: str, column: str) -> None:
        weights = self.numbers(column)
        bad = np.flatnonzero(self.observed[:, self.parameters.traits.index(trait)] & ~(weights > 0))
        if len(bad):
            value = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
            raise InputError(
                f"{self.table.where(bad[0])}: the weight {column} is {value}, though {trait} has a value. It must be "
                f"positive, and is not in {counted(len(bad), 'record')}. Correct it, or write NA for {trait}."
            )

    def _leave_out_weightless(self, column: str) -> None:
        weights = self.numbers(column)
        negative = np.flatnonzero(weights < 0)
        if len(negative):
            raise InputError(
                f"{self.table.where(negative[0])}: the weight {column} is {weights[negative[0]]:g}. It cannot be "
                "negative. Correct it, or if it means no value write NA."
            )
        self.leave_out(~(weights > 0), f"the weight {column} is missing or 0")

    def require_matches(self, term: Term, levels: Indices, ids: Text, source: object) -> None:
        """Refuse a term none of whose IDs, looked up in the ``ids`` of ``source``, gave one of these ``levels``."""
        if not len(ids) or (levels >= 0).any():
            return
        recorded = self.classes(term).filter(self.observed.any(axis=1)).drop_null()
        if len(recorded):
            raise InputError(
                f"{self.table.path}: no ID in column {':'.join(term.classes)} ({first_few(recorded.unique(), 3)}) "
                f"is in {source} ({first_few(ids, 3)}). "
                "IDs are compared as text: check for prefixes, leading zeros and the right column."
                f"{likely_cause(recorded, ids)}"
            )

    def leave_out_unmatched(self, term: Term, ids: Text, source: object) -> None:
        """Leave out the records whose level is not among the ``ids`` of ``source``. The level 0 is just unknown."""
        recorded = self.classes(term)
        levels = lookup(recorded, ids)
        is_used = self.observed.any(axis=1)
        self.require_matches(term, levels[is_used], ids, source)
        is_unmatched = (levels < 0) & ~among(recorded.fill_null("0"), ["0"]) & is_used
        if is_unmatched.any():
            unmatched, _ = encode(recorded.filter(is_unmatched))
            cause = likely_cause(unmatched, ids).removesuffix(".")
            why = f"{source} lacks their {':'.join(term.classes)}: {first_few(unmatched)}"
            self.leave_out(is_unmatched, f"{why};{cause}" if cause else why)

    def used(self) -> Indices:
        """The rows that hold an observation. Every trait must have one."""
        for trait, is_observed in zip(self.parameters.traits, self.observed.T):
            if not is_observed.any():
                raise InputError(
                    f"{self.table.path}: no usable observation of {titled('trait', trait)}. "
                    "Check its column and the model's."
                )
        return np.flatnonzero(self.observed.any(axis=1))
