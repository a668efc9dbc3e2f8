"""The lines of a pedigree file as numbered animals, and the faults that make them no pedigree."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from vcest.inputs.pedigree.id_columns import IdColumns
from vcest.io.tables.hashing import IdIndex
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, among, blank, encode
from vcest.pedigree.order import generations, loop, parents_come_first
from vcest.runtime.arrays import Indices
from vcest.runtime.errors import InputError

_SHOWN_OF_LOOP = 100


@dataclass(frozen=True)
class NumberedLines:
    """The animals are numbered in the order of their lines. The parents that have no line follow."""

    table: Table
    ids: Text
    listed: int  # how many animals have a line
    animal: Indices  # for each line
    parents: Indices  # lines by (sire, dam), with -1 for unknown

    @classmethod
    def of(cls, table: Table, columns: IdColumns) -> "NumberedLines":
        """Number the IDs of the table's lines. An animal may have several lines."""
        index = IdIndex(columns.animal)
        is_first_line = index.first == np.arange(len(columns.animal))
        listed = int(is_first_line.sum())
        animal_of_line = np.append(np.cumsum(is_first_line, dtype=np.int32) - 1, np.int32(-1))  # line -1 is none
        parent_ids = (columns.sire, columns.dam)
        parents = np.array([animal_of_line[index.find(ids)] for ids in parent_ids])

        without_line = pa.concat_arrays([ids.filter(numbers < 0) for ids, numbers in zip(parent_ids, parents)])
        unlisted, codes = encode(blank(without_line, among(without_line, columns.unknown)))
        parents[parents < 0] = np.where(codes < 0, -1, listed + codes)
        ids = pa.concat_arrays([columns.animal.filter(is_first_line), unlisted])
        return cls(table, ids, listed, animal_of_line[index.first], parents.T)

    def parents_by_animal(self) -> Indices:
        """Animals by (sire, dam). Two lines of one animal must agree."""
        parent = np.full((len(self.ids), 2), -1, np.int32)
        parent[self.animal] = self.parents
        if self.listed < len(self.animal):
            overwritten = np.flatnonzero((parent[self.animal] != self.parents).any(axis=1))
            if len(overwritten):
                raise self._two_sets_of_parents(int(overwritten[0]))
        return parent

    def _two_sets_of_parents(self, row: int) -> InputError:
        animal = self.animal[row]
        last_row = int(np.flatnonzero(self.animal == animal)[-1])
        return InputError(
            f"{self.table.where(last_row)}: {self.ids[animal]} has parents {self._parents_on(last_row)} here, but "
            f"{self._parents_on(row)} on line {self.table.lines[row]}. Keep the right line, or give the two animals "
            "different IDs. If this column is not the animal's, set pedigree.animal, .sire and .dam."
        )

    def _parents_on(self, row: int) -> str:
        return " and ".join(str(self.ids[parent]) if parent >= 0 else "unknown" for parent in self.parents[row])

    def refuse_loops(self, parent: Indices, code_for_unknown: str) -> None:
        """No animal may descend from itself. ``parent`` is animals by (sire, dam)."""
        if parents_come_first(parent):
            return
        generation = generations(parent)
        if (generation >= 0).all():
            return
        animals = loop(parent, generation)
        row_of = {int(self.animal[row]): int(row) for row in np.flatnonzero(np.isin(self.animal, animals))}
        first = self.ids[animals[0]]
        if len(animals) == 1:
            raise InputError(
                f"{self.table.where(row_of[animals[0]])}: {first} is its own parent. "
                f"Correct the parent, or write {code_for_unknown}."
            )
        chain = ", which descends from ".join(
            f"{self.ids[animal]} (line {self.table.lines[row_of[animal]]})" for animal in animals[:_SHOWN_OF_LOOP]
        )
        raise InputError(
            f"{self.table.path}: a loop of {len(animals)} animals: {chain}, which descends from {first}. "
            f"Correct the parent that is wrong, or write {code_for_unknown} for it."
        )
