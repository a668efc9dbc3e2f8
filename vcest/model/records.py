"""Which observations enter the analysis, and the columns that describe them."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pyarrow.compute as pc

from vcest.io.table import read_table
from vcest.io.text import MISSING, Text, among, blank, encode, join, lookup, some
from vcest.params.schema import Parameters, Term
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted, listing


class Records:
    """The data file's rows. ``observed`` (rows by traits) marks the values that are used.

    In ``id_columns``, the ``unknown`` codes mean no animal.
    """

    def __init__(self, parameters: Parameters, id_columns: Sequence[str], unknown: Sequence[str]) -> None:
        for key, example in (("data", "FILE"), ("traits", "[COLUMN]")):
            if not getattr(parameters, key):
                raise InputError(f"{parameters.where(key)}: this command needs it. Add '{key}: {example}'.")
        assert parameters.data
        self.parameters, self.data = parameters, parameters.data
        wanted = list(dict.fromkeys(_columns(parameters)))
        self.table = read_table(self.data.file, wanted, self.data.columns)
        for name in wanted:
            self.table.index(name)
        self._id_columns, self._unknown = {name.lower() for name in id_columns}, unknown
        self.numbers, self.labels = cache(self._numbers), cache(self._labels)
        self.y = np.column_stack([self.numbers(trait) for trait in parameters.traits])
        self.observed = ~np.isnan(self.y)
        self._leave_out_incomplete()

    def _numbers(self, column: str) -> Array:
        return self.table.numbers(column, (*MISSING, *self.data.missing), self.data.decimal)

    def _labels(self, column: str) -> Text:
        cells = self.table.labels(column)
        return blank(cells, among(cells, self._unknown if column.lower() in self._id_columns else MISSING))

    def classes(self, term: Term) -> Text:
        """Each row's level, or null."""
        columns = [self.labels(column) for column in term.classes]
        if len(columns) == 1:
            return columns[0]
        levels = join(columns, ":")
        if any(pc.any(pc.match_substring(column, ":")).as_py() for column in columns) and (
            pc.count_distinct(levels) != pc.count_distinct(join(columns, "\t"))
        ):
            raise InputError(
                f"{self.table.path}: the levels of {' and '.join(term.classes)} hold colons, so that different "
                "combinations get the same name. Replace the colons."
            )
        return levels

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
        for term in parameters.fixed:
            for column in term.classes:
                self.leave_out(np.array(self.labels(column).is_null()), f"{column} is missing", self.applies(term))
        for term in (*parameters.fixed, *(term for group in parameters.random.values() for term in group.terms)):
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
        if len(named) and not (levels >= 0).any():
            raise InputError(
                f"{self.table.path}: no ID in column {':'.join(term.classes)} ({some(named, 3)}) is in {source} "
                f"({some(ids, 3)}). IDs are compared as text: check for prefixes, leading zeros and the right column."
            )

    def leave_out_strangers(self, term: Term, ids: Text, source: object) -> None:
        """Leave out the records whose level is not among ``ids``. The level 0 is then just unknown."""
        named = self.classes(term)
        level = lookup(named, ids)
        self.require_matches(term, level[self.observed.any(1)], ids, source)
        strange = (level < 0) & ~among(named.fill_null("0"), ["0"]) & self.observed.any(1)
        self.leave_out(strange, f"{source} lacks their {':'.join(term.classes)}: {some(encode(named.filter(strange))[0])}")

    def used(self) -> Array:
        """The rows that hold an observation. Every trait must have one."""
        for trait, seen in zip(self.parameters.traits, self.observed.any(0)):
            if not seen:
                raise InputError(
                    f"{self.table.path}: no usable observation of {trait}. Check its column and the model's."
                )
        return np.flatnonzero(self.observed.any(1))


def _columns(parameters: Parameters) -> Iterator[str]:
    yield from parameters.traits
    for term in (*parameters.fixed, *(term for group in parameters.random.values() for term in group.terms)):
        yield from term.classes
        yield from filter(None, [term.covariate])
    yield from filter(None, [parameters.residual.by, parameters.data and parameters.data.weight])
