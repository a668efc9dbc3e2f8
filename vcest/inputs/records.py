"""Which observations enter the analysis, and the columns that describe them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.suspects import likely_cause, warn_of_mangled, warn_of_sentinels
from vcest.io.tables.table import read_table
from vcest.io.tables.text import MISSING, Text, among, blank, encode, join, lookup, numbers, some
from vcest.params.schema import Parameters, Term
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted, listing


class Records:
    """The data file's rows. ``observed`` (rows by traits) marks the values that are used.

    In ``id_columns``, the ``unknown`` codes mean no animal.
    """

    def __init__(
        self, parameters: Parameters, id_columns: Sequence[str], unknown: Sequence[str], dams_of: Callable[[Text], Text]
    ) -> None:
        for key, example in (("data", "FILE"), ("traits", "[COLUMN]")):
            if not getattr(parameters, key):
                raise InputError(f"{parameters.where(key)}: this command needs it. Add '{key}: {example}'.")
        assert parameters.data
        self.parameters, self.data, data = parameters, parameters.data, parameters.data
        wanted = list(dict.fromkeys(_columns(parameters)))
        self.table = read_table(data.file, wanted, data.columns, data.header, data.skip)
        for name in wanted:
            self.table.index(name)
        self._id_columns, self._unknown, self._dams_of = {name.lower() for name in id_columns}, unknown, dams_of
        self._kept: dict[object, Any] = {}
        self.y = np.column_stack(
            [self.numbers(parameters.trait_columns.get(t, t), data.missing_traits) for t in parameters.traits]
        )
        self.observed = ~np.isnan(self.y)
        self._leave_out_incomplete()

    def numbers(self, column: str, missing: tuple[str, ...] = ()) -> Array:
        if (column, missing) not in self._kept:
            values = self.table.numbers(column, (*MISSING, *self.data.missing, *missing), self.data.decimal)
            warn_of_sentinels(values, f"{self.table.path}, column {column}")
            self._kept[column, missing] = values
        return self._kept[column, missing]

    def labels(self, column: str) -> Text:
        """Null where the level is missing."""
        if column not in self._kept:
            derived, is_id = self.data.derived.get(column), column.lower() in self._id_columns
            codes = MISSING if self.data.missing_levels is None else self.data.missing_levels
            if derived and derived.dam_of:
                cells = self._dams_of(self.table.labels(derived.dam_of))
            else:
                cells = self._joined(derived.join, codes) if derived else self.table.labels(column)
            if is_id:
                warn_of_mangled(cells, f"{self.table.path}, column {column}")
                codes = tuple(self._unknown)
            self._kept[column] = blank(cells, among(cells, codes))
        return self._kept[column]

    def _joined(self, columns: Sequence[str], missing: Sequence[str]) -> Text:
        """With no separator, as for an ID that is kept in pieces; null if a piece is missing."""
        parts = [blank(cells, among(cells, missing)) for cells in map(self.table.labels, columns)]
        joined = join(parts, "")
        if lost := pc.count_distinct(join(parts, "\t")).as_py() - pc.count_distinct(joined).as_py():
            journal.warn(
                f"{self.table.path}: joining {' and '.join(columns)} merges {counted(lost, 'combination')} with "
                "others, as 1 and 11 would with 11 and 1. To keep them apart, list the columns under 'class'."
            )
        return joined

    def _codes(self, column: str, term: Term) -> Text:
        """Whole numbers in one spelling, so that 01 and 1.0 are the level 1."""
        if (column, term.levels) not in self._kept:
            values = numbers(self.labels(column), lambda row: f"{self.table.where(row)}, column {column}")
            if len(
                bad := np.flatnonzero(
                    (values % 1 > 0) | (np.abs(values) > (term.levels or 2**53)) | (values < 0) * bool(term.levels)
                )
            ):
                limit = f" from 0 to {term.levels}" if term.levels else ""
                raise InputError(
                    f"{self.table.where(bad[0])}, column {column}: the level {values[bad[0]]:g} is not a whole "
                    f"number{limit}. Correct it, or the effect."
                )
            self._kept[column, term.levels] = (
                pa.array(values, from_pandas=True).cast(pa.int64()).cast(pa.large_string())
            )
        return self._kept[column, term.levels]

    def classes(self, term: Term) -> Text:
        """Each row's level, or null."""
        columns = [self._codes(column, term) if term.numeric else self.labels(column) for column in term.classes]
        levels = columns[0] if len(columns) == 1 else join(columns, ":")
        colons = len(columns) > 1 and any(pc.any(pc.match_substring(column, ":")).as_py() for column in columns)
        if colons and pc.count_distinct(levels) != pc.count_distinct(join(columns, "\t")):
            raise InputError(
                f"{self.table.path}: the levels of {' and '.join(term.classes)} hold colons, so that different "
                "combinations get the same name. Replace the colons."
            )
        return blank(levels, among(levels, term.none)) if term.none else levels

    def applies(self, term: Term) -> Array:
        return np.array([trait in (term.traits or self.parameters.traits) for trait in self.parameters.traits])

    def leave_out(self, rows: Array, why: str, traits: Array | bool = True) -> None:
        lost = self.observed & rows[:, None] & traits
        if lost.any():
            lines = self.table.lines[lost.any(1)]
            journal.warn(
                f"{self.table.path}: {counted(int(lost.sum()), 'observation')} left out, because {why} "
                f"({'line' if len(lines) == 1 else 'lines'} {listing(lines, len(lines))})."
            )
            self.observed &= ~lost

    def _leave_out_incomplete(self) -> None:
        parameters = self.parameters
        for term in (part for own in parameters.fixed for part in own.parts):
            for column in term.classes if not term.none else ():
                self.leave_out(np.array(self.labels(column).is_null()), f"{column} is missing", self.applies(term))
        for term in parameters.terms:
            if term.covariate:
                lacking = np.isnan(self.numbers(term.covariate))
                if term.classes:
                    lacking &= np.array(self.classes(term).is_valid())
                self.leave_out(lacking, f"{term.covariate} is missing", self.applies(term))
        if by := parameters.residual.by:
            self.leave_out(np.array(self.labels(by).is_null()), f"the residual class {by} is missing")
        if column := self.data.weight or "":
            weight = self.numbers(column)
            if len(bad := np.flatnonzero(weight < 0)):
                raise InputError(
                    f"{self.table.where(bad[0])}: the weight {column} is {weight[bad[0]]:g}. It cannot be negative."
                )
            self.leave_out(~(weight > 0), f"the weight {column} is missing or 0")

    def require_matches(self, term: Term, levels: Array, ids: Text, source: object) -> None:
        """Refuse a term none of whose IDs, looked up in ``ids``, gave a level."""
        named = self.classes(term).filter(self.observed.any(1)).drop_null()
        if len(named) and len(ids) and not (levels >= 0).any():
            raise InputError(
                f"{self.table.path}: no ID in column {':'.join(term.classes)} ({some(named, 3)}) is in {source} "
                f"({some(ids, 3)}). IDs are compared as text: check for prefixes, leading zeros and the right column."
                f"{likely_cause(named, ids)}"
            )

    def leave_out_strangers(self, term: Term, ids: Text, source: object) -> None:
        """Leave out the records whose level is not among ``ids``. The level 0 is then just unknown."""
        named = self.classes(term)
        level = lookup(named, ids)
        self.require_matches(term, level[self.observed.any(1)], ids, source)
        strange = (level < 0) & ~among(named.fill_null("0"), ["0"]) & self.observed.any(1)
        self.leave_out(
            strange, f"{source} lacks their {':'.join(term.classes)}: {some(encode(named.filter(strange))[0])}"
        )

    def used(self) -> Array:
        """The rows that hold an observation. Every trait must have one."""
        for trait, seen in zip(self.parameters.traits, self.observed.any(0)):
            if not seen:
                raise InputError(
                    f"{self.table.path}: no usable observation of {trait}. Check its column and the model's."
                )
        return np.flatnonzero(self.observed.any(1))


def _columns(parameters: Parameters) -> Iterator[str]:
    """Of the file."""
    assert parameters.data
    names = [parameters.trait_columns.get(trait, trait) for trait in parameters.traits]
    names += [name for term in parameters.terms for name in (*term.classes, term.covariate) if name]
    for name in (*names, *parameters.also_read, *filter(None, [parameters.residual.by, parameters.data.weight])):
        derived = parameters.data.derived.get(name)
        yield from (derived.join or [str(derived.dam_of)]) if derived else [name]
