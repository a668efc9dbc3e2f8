"""What stands in for an unknown parent: a group, or a dam that is made up."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, Text, among, blank, encode_sorted, join, lookup, some, text
from vcest.params.schema import PedigreeFile
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted

PHANTOM = "dam_of_"


@dataclass
class Draft:
    """A pedigree as it is read: animals and groups in any order."""

    ids: Text
    parent: Array
    is_group: Array
    fallback: Array | None = None  # the group that would stand for each parent, if that is cut off

    def extend(self, ids: Text, parent: Array | int, is_group: bool) -> Array:
        """Returns the new numbers."""
        numbers = len(self.ids) + np.arange(len(ids))
        self.ids, self.is_group = (
            pa.concat_arrays([self.ids, ids]),
            np.append(self.is_group, np.full(len(ids), is_group)),
        )
        self.parent = np.concatenate([self.parent, np.broadcast_to(parent, (len(ids), 2))], dtype=np.int32)
        if self.fallback is not None:
            self.fallback = np.pad(self.fallback, ((0, len(ids)), (0, 0)), constant_values=-1)
        return numbers


def named_groups(source: PedigreeFile, ids: Text, listed: int) -> Array:
    """Which IDs are groups. The first ``listed`` have a line of their own."""
    groups = source.groups
    is_group = among(ids, groups.ids)
    if groups.prefix:
        is_group |= np.array(pc.starts_with(ids, groups.prefix))
    if (groups.ids or groups.prefix) and not is_group.any():
        raise InputError(
            f"{source.file}: no parent is one of pedigree.groups. Check their spelling, or remove the key."
        )
    if groups.ids and len(unused := text(groups.ids).filter(lookup(text(groups.ids), ids) < 0)):
        journal.warn(f"{source.file} does not use these of pedigree.groups: {some(unused)}.")
    is_group[listed:] |= groups.unlisted
    return is_group


def assign_groups(draft: Draft, source: PedigreeFile, table: Table, subject: Array) -> None:
    """From the animal's own line: one column for both parents, or one for each."""
    by, cuts, labels = source.groups.by, source.groups.cuts, []
    for role, column in zip(("sire", "dam"), by * 2):
        cells = table.labels(column)
        if cuts:
            years = table.numbers(column, ("0", *MISSING))
            cells = pa.array(1 + np.searchsorted(sorted(cuts), years, "right"), mask=np.isnan(years)).cast(
                pa.large_string()
            )
        labels.append(
            join([f"{role}_group" if len(by) > 1 else "group", blank(cells, among(cells, ("0", *MISSING)))], "_")
        )
    names, codes = encode_sorted(pa.concat_arrays(labels))
    numbers = np.append(draft.extend(names, -1, True), -1)
    draft.fallback = np.full(draft.parent.shape, -1, np.int32)
    draft.fallback[subject] = numbers[codes].reshape(2, -1).T
    draft.parent = np.where(draft.parent < 0, draft.fallback, draft.parent)
    if len(rows := np.flatnonzero((draft.parent[subject] < 0).any(1) & ~draft.is_group[subject])):
        journal.warn(
            f"{table.where(rows[0])}: {counted(len(rows), 'animal')} with an unknown parent and no value in column "
            f"{' or '.join(by)}, this one first. Such parents belong to no group, and count as zero."
        )


def add_phantom_dams(draft: Draft, animals: Array, sire_model: bool) -> None:
    """In a sire model the third column is the dam's sire. Otherwise an unknown dam becomes a founder of her group."""
    third = draft.parent[animals, 1]
    is_animal = ~np.append(draft.is_group, True)[third]
    animals, third = (values[(third >= 0) if sire_model else ~is_animal] for values in (animals, third))
    parents = np.column_stack([third, np.where(np.append(draft.is_group, False)[third], third, -1)])
    numbers = draft.extend(join([PHANTOM, draft.ids.take(animals)], ""), parents, False)
    draft.parent[animals, 1] = numbers
