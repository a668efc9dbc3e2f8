"""The IDs of the animals in genotype and matrix files, where each may stand only once.

Whole numbers that a file writes as 12.0 throughout are read as 12.
"""

from dataclasses import dataclass
from pathlib import Path

from vcest.io.tables.ids import whole_number_ids
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, among, first_repeat, join, matches
from vcest.runtime import journal
from vcest.runtime.arrays import Indices
from vcest.runtime.errors import InputError


@dataclass(frozen=True)
class FamilyIds:
    """The family ID (FID) and the individual ID (IID) by which PLINK and GCTA know each animal."""

    family: Text
    individual: Text

    def take(self, animals: Indices) -> "FamilyIds":
        return FamilyIds(self.family.take(animals), self.individual.take(animals))

    def animal_ids(self, path: Path, lines: Indices) -> Text:
        """The individual IDs, or ``FID_IID`` for all animals if an individual ID stands in two families.

        ``lines`` has each animal's line in the file ``path``.
        """
        (individual,) = whole_number_ids([self.individual], str(path))
        repeat = first_repeat(individual)
        if repeat is None:
            return individual
        ids = join([self.family, individual], "_")
        same_animal = first_repeat(ids)
        if same_animal is not None:
            first, again = same_animal
            raise InputError(
                f"{path}, line {lines[again]}: '{self.individual[again]}' of family {self.family[again]} is "
                f"already on line {lines[first]}. Keep one."
            )
        first, again = repeat
        journal.warn(
            f"{path}: the ID '{self.individual[first]}' stands in the families {self.family[first]} and "
            f"{self.family[again]}, so every animal is named FID_IID, such as {ids[first]}. "
            "Use these names in the other files."
        )
        return ids


def distinct_ids(table: Table, column: int | str) -> Text:
    """A column of IDs, none of which may be given twice."""
    return require_distinct(table.labels(column), table.path, table.lines)


def require_distinct(ids: Text, path: Path, lines: Indices) -> Text:
    """The IDs, unless one is given twice. ``lines`` has each one's line in the file."""
    is_empty = among(ids, [""])
    if is_empty.any():
        raise InputError(f"{path}, line {lines[is_empty.argmax()]}: the ID is missing. Add it.")
    (ids,) = whole_number_ids([ids], str(path))
    repeat = first_repeat(ids)
    if repeat is not None:
        first, again = repeat
        raise InputError(f"{path}, line {lines[again]}: '{ids[again]}' is already on line {lines[first]}. Keep one.")
    return ids


def require_samples(ids: Text, path: Path) -> Text:
    """The IDs of a file that has a column for each animal, unless there are none or one is given twice."""
    if not len(ids):
        raise InputError(f"{path}: there are no samples. Mend the file.")
    unfit = ids.filter(matches(ids, r"^$|[\x00-\x1f]"))
    if len(unfit):
        raise InputError(f"{path}: the sample ID {unfit[0].as_py()[:60]!r} is empty, or holds a tab. Correct it.")
    (ids,) = whole_number_ids([ids], str(path))
    repeat = first_repeat(ids)
    if repeat is not None:
        raise InputError(f"{path}: the sample {ids[repeat[0]]} appears twice. Keep one.")
    return ids
