"""Which observations enter the analysis, and the columns that describe them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.inputs.categories import read_categories
from vcest.inputs.class_levels import ClassUse, check_levels, is_flag
from vcest.inputs.outliers import warn_of_wild_values
from vcest.inputs.zero_codes import warn_of_level_zero, warn_of_scores_from_zero
from vcest.io.tables.ids import likely_cause, whole_number_ids
from vcest.io.tables.suspects import warn_of_lines_with_hash, warn_of_mangled
from vcest.io.tables.table import read_table
from vcest.io.tables.text import MISSING, Text, among, blank, encode, first_few, join, lookup, numbers, sample_rows
from vcest.params.schema import Parameters, Term
from vcest.pedigree.reading.names import names_a_parent, names_sire_or_dam
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.runtime.errors import InputError, counted, listing, titled

_CHECKED_ROWS = 200_000
"""The levels of a class are checked in at most this many records; a level that is rarer than that does little harm."""
_EXACT_WHOLE_NUMBERS = 2**53


class Records:
    """The data file's rows. ``y`` is rows by traits, and ``observed`` marks the values in it that are used.

    A categorical trait's values are the scores 1, 2, ..., and ``categories`` has their names by the trait's number.
    ``id_columns`` name animals of the pedigree, and in them the ``unknown`` codes mean no animal.
    ``dams_of`` gives the dam of each ID, for the derived columns that ask for it.
    """

    def __init__(
        self, parameters: Parameters, id_columns: Sequence[str], unknown: Sequence[str], dams_of: Callable[[Text], Text]
    ) -> None:
        if not parameters.data:
            raise InputError(f"{parameters.where('data')}: this command needs it. Add 'data: FILE'.")
        if not parameters.traits:
            raise InputError(f"{parameters.where('traits')}: this command needs it. Add 'traits: [COLUMN]'.")
        data = parameters.data
        self.parameters = parameters
        self.data = data
        self._pedigree_columns = {name.lower() for name in id_columns}
        self._unknown = unknown
        self._dams_of = dams_of
        self._numbers: dict[tuple[str, tuple[str, ...]], Floats] = {}
        self._labels: dict[str, Text] = {}
        self._numeric_levels: dict[tuple[str, int | None], Text] = {}

        wanted = self._file_columns(_model_columns(parameters))
        self.table = read_table(data.file, wanted, data.columns, data.header, data.skip, data.separator)
        for name in wanted:
            self.table.index(name)
        self._warn_of_lines_with_hash()
        self.categories: dict[int, tuple[str, ...]] = {}
        self.y = np.column_stack([self._read_trait(number) for number in range(len(parameters.traits))])
        self.observed: Mask = ~np.isnan(self.y)
        self._leave_out_incomplete()
        self._check_classes()
        if parameters.blupf90.layout and not parameters.blupf90.coded:
            self._check_numbered_classes()

    def _read_trait(self, number: int) -> Floats:
        trait = self.parameters.traits[number]
        if trait not in self.parameters.categorical:
            values = self.numbers(self.parameters.column_of(trait), self.data.missing_traits)
        else:
            self.categories[number], values = read_categories(self.table, self.parameters, trait)
        warn_of_scores_from_zero(self.table, self.parameters, trait, values)
        return values

    def _file_columns(self, columns: Sequence[str]) -> list[str]:
        """The columns of the file behind these, each once: a derived column stands for its sources."""
        names: list[str] = []
        for column in columns:
            derived = self.data.derived.get(column)
            if derived is None:
                names.append(column)
            elif derived.dam_of:
                names.append(derived.dam_of)
            else:
                names.extend(derived.join)
        return list(dict.fromkeys(names))

    def _warn_of_lines_with_hash(self) -> None:
        """If the first column names animals of the pedigree, that tells the IDs from the lines meant as remarks."""
        table = self.table
        rows = table.grid.rows_beginning_with_hash()
        rows = rows[rows >= table.start]
        is_checked_by_pedigree = any(table.find(name) == 0 for name in self._pedigree_columns)
        if 0 < len(rows) <= len(table) / 2 and not is_checked_by_pedigree:
            warn_of_lines_with_hash(table, rows)

    def numbers(self, column: str, missing: tuple[str, ...] = ()) -> Floats:
        """A value for each row, with NaN for the file's missing codes and for ``missing``."""
        if (column, missing) not in self._numbers:
            remedy = " or list it under data.missing"
            if self._may_begin_with_header(column):
                remedy += ". If the first line is a header, set data.skip"
            values = self.table.numbers(column, (*MISSING, *self.data.missing, *missing), self.data.decimal, remedy)
            warn_of_wild_values(values, self._where(column), self.table.lines)
            self._numbers[column, missing] = values
        return self._numbers[column, missing]

    def _may_begin_with_header(self, column: str) -> bool:
        """Whether no line was taken for a header, and this column of numbers begins with a word."""
        if self.table.start:
            return False
        first = self.table.grid.cells(slice(0, 1), self.table.index(column))[0].as_py() or ""
        return first[:1].isalpha() and first not in (*MISSING, *self.data.missing)

    def labels(self, column: str) -> Text:
        """A level or an ID for each row, and null where it is missing."""
        if column not in self._labels:
            cells = self._cells(column)
            if self._names_animals(column):
                warn_of_mangled(cells, self._where(column))
                codes = tuple(self._unknown)
                if column.lower() not in self._pedigree_columns:
                    codes += self.data.missing_levels or ()
            elif self._zero_is_unknown_parent(column, cells):
                codes = ("0", "0.0", *MISSING)
            else:
                codes = self._missing_levels
            self._labels[column] = blank(cells, among(cells, codes))
        return self._labels[column]

    def _where(self, column: str) -> str:
        return f"{self.table.path}, column {column}"

    @property
    def _missing_levels(self) -> tuple[str, ...]:
        return MISSING if self.data.missing_levels is None else self.data.missing_levels

    def _names_animals(self, column: str) -> bool:
        """Whether the pedigree's codes for an unknown animal hold in this column."""
        if column.lower() in self._pedigree_columns:
            return True
        return self.parameters.pedigree is not None and names_sire_or_dam(column)

    def _zero_is_unknown_parent(self, column: str, cells: Text) -> bool:
        """Whether this is a random class such as ewe, in which 0 means no known parent. If so, say so."""
        parameters = self.parameters
        is_fixed = any(column in term.classes for term in parameters.fixed_terms)
        if not names_a_parent(column) or not self._is_random(column) or is_fixed or column == parameters.residual.by:
            return False
        if self.data.missing_levels is not None or "0" not in self._unknown:
            return False
        if not among(cells, ["0", "0.0"]).any() or is_flag(cells):
            return False
        usual_codes = ", ".join(f"'{code}'" for code in MISSING)
        remedy = f"If it is a level, set data.missing_levels to [{usual_codes}]"
        message = f"{self._where(column)}: 0 is taken as unknown. {remedy}"
        if among(cells, ["1"]).any():  # the levels may be counted from 0
            journal.warn(f"{message}.")
        else:
            journal.note(message)
        return True

    def _cells(self, column: str) -> Text:
        derived = self.data.derived.get(column)
        if derived is None:
            return self._cells_of_file(column)
        if derived.dam_of:
            return self._dams_of(self._cells_of_file(derived.dam_of))
        return self._joined(derived.join)

    def _cells_of_file(self, column: str) -> Text:
        if column in self._id_cells:
            return self._id_cells[column]
        return self.table.labels(column)

    @cached_property
    def _id_cells(self) -> dict[str, Text]:
        """The columns whose IDs are looked up in another file, with 12.0 read as 12 if they have it throughout."""
        parameters = self.parameters
        columns = [*parameters.scan.classes]
        for group in parameters.random.values():
            classes = [column for term in group.terms for part in term.parts for column in part.classes]
            columns += [name for name in classes if group.relationship.has_own_levels or self._names_animals(name)]
        columns = [name for name in columns if name not in self.data.derived or self.data.derived[name].dam_of]
        names = self._file_columns(columns)
        cells = [self.table.labels(name) for name in names]
        return dict(zip(names, whole_number_ids(cells, str(self.table.path), self._unknown)))

    def _joined(self, columns: Sequence[str]) -> Text:
        """With no separator, as for an ID that is kept in pieces; null if a piece is missing."""
        pieces = [blank(cells, among(cells, self._missing_levels)) for cells in map(self.table.labels, columns)]
        joined = join(pieces, "")
        merged = _count_distinct(join(pieces, "\t")) - _count_distinct(joined)
        if merged:
            journal.warn(
                f"{self.table.path}: joining {' and '.join(columns)} merges {counted(merged, 'combination')} with "
                "others, as 1 and 11 would with 11 and 1. To keep them apart, give each column's codes one width, "
                "or list the columns under 'class'."
            )
        return joined

    def whole_numbers(self, column: str, level_count: int | None) -> Text:
        """Levels in one spelling, so that 01 and 1.0 are the level 1. They run up to ``level_count``, if given."""
        if (column, level_count) not in self._numeric_levels:
            remedy = "" if level_count else ", or take the levels as text, as BLUPF90's 'alpha' does"
            values = numbers(self.labels(column), lambda row: f"{self.table.where(row)}, column {column}", remedy)
            lowest = 0 if level_count else -_EXACT_WHOLE_NUMBERS
            highest = level_count or _EXACT_WHOLE_NUMBERS
            bad = np.flatnonzero((values % 1 > 0) | (values < lowest) | (values > highest))
            if len(bad):
                limits = f" from 0 to {level_count}" if level_count else ""
                raise InputError(
                    f"{self.table.where(bad[0])}, column {column}: the level {values[bad[0]]:g} is not a whole "
                    f"number{limits}. Correct it, or the effect."
                )
            levels = pa.array(values, from_pandas=True).cast(pa.int64()).cast(pa.large_string())
            self._numeric_levels[column, level_count] = levels
        return self._numeric_levels[column, level_count]

    def classes(self, term: Term) -> Text:
        """Each row's level of the term, or null. The levels of several columns are joined with colons."""
        if term.numeric:
            columns = [self.whole_numbers(column, term.levels) for column in term.classes]
        else:
            columns = [self.labels(column) for column in term.classes]
        levels = columns[0]
        if len(columns) > 1:
            levels = join(columns, ":")
            has_colons = any(pc.any(pc.match_substring(column, ":")).as_py() for column in columns)
            if has_colons and _count_distinct(levels) != _count_distinct(join(columns, "\t")):
                raise InputError(
                    f"{self.table.path}: the levels of {' and '.join(term.classes)} hold colons, so that different "
                    "combinations get the same name. Replace the colons with another sign."
                )
        return blank(levels, among(levels, term.none)) if term.none else levels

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

    def _check_numbered_classes(self) -> None:
        """A random term says of itself how many records lack a level."""
        for term in self.parameters.fixed_terms:
            if term.numeric and "0" in term.none and len(term.classes) == 1:
                (column,) = term.classes
                applies = self.observed[:, self.applies(term)].any(axis=1)
                warn_of_level_zero(self._where(column), self.whole_numbers(column, term.levels).filter(applies))

    def _use_of(self, column: str, terms: list[Term]) -> ClassUse:
        # Where the user has listed just the usual codes, or the pedigree has an animal 0, a 0 is meant as a level.
        zero_may_be_unknown = "0" in self._unknown and self.data.missing_levels != MISSING
        return ClassUse(
            is_random=self._is_random(column),
            is_numeric=all(term.numeric for term in terms),
            holds_parents=names_a_parent(column) and zero_may_be_unknown,
        )

    def _is_random(self, column: str) -> bool:
        return any(column in term.classes for term in self.parameters.random_terms)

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
                f"{self.table.path}: no ID in column {':'.join(term.classes)} ({first_few(recorded, 3)}) is in "
                f"{source} ({first_few(ids, 3)}). "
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


def _count_distinct(values: Text) -> int:
    return int(pc.count_distinct(values).as_py())


def _model_columns(parameters: Parameters) -> list[str]:
    """Every column that the parameters name, of the file or derived."""
    assert parameters.data
    names: list[str | None] = [parameters.column_of(trait) for trait in parameters.traits]
    for term in parameters.terms:
        names += [*term.classes, term.covariate]
    names += [*parameters.other_columns, parameters.residual.by, *parameters.residual.log_linear]
    names += parameters.data.weight_columns
    return [name for name in names if name]
