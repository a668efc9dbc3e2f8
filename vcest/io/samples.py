"""The IDs of the animals in genotype and matrix files, where each may stand only once."""

from dataclasses import dataclass

from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, first_repeat
from vcest.runtime.arrays import Indices
from vcest.runtime.errors import InputError


@dataclass(frozen=True)
class FamilyIds:
    """The family ID (FID) and the individual ID (IID) by which PLINK and GCTA know each animal."""

    family: Text
    individual: Text

    def take(self, animals: Indices) -> "FamilyIds":
        return FamilyIds(self.family.take(animals), self.individual.take(animals))


def distinct_ids(table: Table, column: int | str) -> Text:
    ids = table.labels(column)
    if repeat := first_repeat(ids):
        first, again = repeat
        raise InputError(f"{table.where(again)}: '{ids[again]}' is already on line {table.lines[first]}. Keep one.")
    return ids
