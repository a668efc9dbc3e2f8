"""How well a choice of columns for animal, sire and dam fits what the columns hold."""

import re
from collections.abc import Collection
from typing import NamedTuple

from vcest.io.tables.table import Table
from vcest.io.tables.text import among

_SAMPLED_ROWS = 2000
_TOLERATED_FAULTS = 0.01
"""In so small a share of the rows, faults are errors of recording and say nothing against the columns."""


class IdPlaces(NamedTuple):
    """The places of the pedigree's three columns."""

    animal: int
    sire: int
    dam: int


class Content:
    """A sample of a pedigree's rows. ``unknown`` are the codes for no animal."""

    def __init__(self, table: Table, unknown: Collection[str]) -> None:
        self._table = table
        self._unknown = set(unknown) | {"0.0"}
        self._samples: dict[int, list[str]] = {}

    def _sample(self, column: int) -> list[str]:
        if column not in self._samples:
            self._samples[column] = self._table.sample(column, _SAMPLED_ROWS).to_pylist()
        return self._samples[column]

    def is_possible(self, columns: IdPlaces) -> bool:
        """Whether nearly every animal has a name, is not its own parent, and has one pair of parents."""
        animals, sires, dams = map(self._sample, columns)
        parents_of: dict[str, tuple[str, str]] = {}
        faults = 0
        for animal, parents in zip(animals, zip(sires, dams)):
            earlier_parents = parents_of.setdefault(animal, parents)
            if animal in self._unknown or animal in parents or earlier_parents != parents:
                faults += 1
        # Among founders even a column of years has one pair of parents for each value, so most must be distinct.
        return faults <= _TOLERATED_FAULTS * len(animals) and 2 * len(parents_of) > len(animals)

    def share_listed(self, animal_column: int, *parent_columns: int) -> float:
        """The share of the distinct known parents that stand anywhere in the column of the animals."""
        parents = {parent for column in parent_columns for parent in self._sample(column)} - self._unknown
        whole_numbers = {parent: parent.removesuffix(".0") for parent in parents}
        animals = self._table.text(animal_column)
        listed = set(animals.filter(among(animals, {*parents, *whole_numbers.values()})).unique().to_pylist())
        count = sum(parent in listed or whole in listed for parent, whole in whole_numbers.items())
        return count / max(len(parents), 1)

    def holds_small_numbers(self, column: int) -> bool:
        """Such a column may hold the parents' IDs by chance, as a weight or a year would."""
        return all(re.fullmatch(r"\d{1,5}", cell) for cell in self._sample(column) if cell not in self._unknown)

    def counts_rows(self, column: int) -> bool:
        """Whether the column counts the rows, from 0 or from 1."""
        table = self._table
        count = min(len(table), _SAMPLED_ROWS)
        cells = table.grid.cells(slice(table.start, table.start + count), column).to_pylist()
        return any(cells == [str(first + row) for row in range(count)] for first in (0, 1))

    def distinct_parents(self, column: int) -> int:
        return len(set(self._sample(column)) - self._unknown)

    def known_parents(self, column: int) -> int:
        return sum(cell not in self._unknown for cell in self._sample(column))
