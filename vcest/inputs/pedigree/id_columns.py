"""The IDs on each line of a pedigree file, and the codes among them that mean no animal."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.inputs.pedigree.content import IdPlaces
from vcest.inputs.pedigree.names import FAMILY_NAME
from vcest.io.tables.ids import whole_number_ids
from vcest.io.tables.suspects import warn_of_lines_with_hash
from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, Text, among, first_few, first_repeat, join, lookup, matches
from vcest.params.schema.pedigree import PedigreeFile
from vcest.runtime import journal
from vcest.runtime.errors import InputError, counted, listing

UNKNOWN = ("0", *MISSING)
_MOST_DOUBTFUL_LINES = 1000  # if more begin with #, that is how the IDs begin


@dataclass(frozen=True)
class IdColumns:
    """One ID, or one of the ``unknown`` codes, for each line."""

    animal: Text
    sire: Text
    dam: Text
    nurse: Text | None
    unknown: tuple[str, ...]

    @property
    def code_for_unknown(self) -> str:
        """The code that a message should advise: 0, unless that is an animal."""
        return "0" if "0" in self.unknown else next(code for code in (*self.unknown, "nothing") if code)


def read_ids(
    table: Table, columns: IdPlaces, source: PedigreeFile, missing: Sequence[str], metafounders: Collection[str]
) -> IdColumns:
    """Read the IDs, and drop from the table the lines that hold no animal.

    ``missing`` are further codes for an unknown parent; they yield to an animal or a group of that name.
    """
    _drop_remarks(table, columns)
    _drop_lines_of_codes(table, columns, source.unknown or ())
    if source.repeated == "first":
        _drop_later_lines(table, columns)
    places = [*columns, table.index(source.nurse)] if source.nurse else list(columns)
    declared = (*(source.unknown or ()), *missing, *source.groups.ids)
    animal, *parents = whole_number_ids([table.labels(place) for place in places], str(table.path), declared)

    if source.highest_code:
        parents[:2] = [_without_higher_codes(table, ids, source.highest_code) for ids in parents[:2]]

    base_populations = {*source.groups.ids, *metafounders}
    unknown = _unknown_codes(source, animal, base_populations)
    _refuse_nameless_animals(table, animal, unknown, source)
    if source.unknown is not None and "0" in set(unknown) - set(source.unknown):
        _note_zero_as_unknown(table, parents)
    unknown += tuple(code for code in missing if code not in base_populations and not among(animal, [code]).any())

    family = _families_of_repeated_ids(table, columns, animal)
    if family is not None:
        animal = join([family, animal], "_")
        parents = [
            pc.if_else(among(ids, {*unknown, *base_populations}), ids, join([family, ids], "_")) for ids in parents
        ]
    nurse = parents[2] if source.nurse else None
    return IdColumns(animal, parents[0], parents[1], nurse, unknown)


def _unknown_codes(source: PedigreeFile, animal: Text, base_populations: Collection[str]) -> tuple[str, ...]:
    """The listed codes add to the usual ones. A usual one that is not listed yields to an animal or group so named."""
    if source.unknown is None:
        return UNKNOWN
    names = {*base_populations, *animal.filter(among(animal, UNKNOWN)).unique().to_pylist()} - {""}
    if source.groups.unlisted or source.groups.prefix == "0":
        names.add("0")
    return tuple(dict.fromkeys((*source.unknown, *(code for code in UNKNOWN if code not in names))))


def _note_zero_as_unknown(table: Table, parents: list[Text]) -> None:
    if any(among(ids, ["0"]).any() for ids in parents):
        journal.note(f"{table.path}: the parent 0 has no line, so it means unknown. If it is an animal, give it one")


def _refuse_nameless_animals(table: Table, animal: Text, unknown: Sequence[str], source: PedigreeFile) -> None:
    is_nameless = among(animal, unknown)
    if not is_nameless.any():
        return
    row = int(is_nameless.argmax())
    name = animal[row].as_py()
    remedy = "Name it, or if it is no animal remove the line."
    if name and source.unknown is None:
        remedy = (
            f"If the line is no animal, remove it. If {name} is an animal, and never stands for an unknown parent, "
            "list the codes that do under pedigree.unknown."
        )
    raise InputError(f"{table.where(row)}: the animal's ID is '{name}', which means unknown. {remedy}")


def _drop_lines_of_codes(table: Table, columns: IdPlaces, listed_codes: Sequence[str]) -> None:
    """A database may give its placeholder a line. Once the user has listed it as unknown, that line says nothing."""
    codes = set(listed_codes) - set(UNKNOWN)
    if not codes:
        return
    is_empty = among(table.text(columns.animal), codes)
    for column in (columns.sire, columns.dam):
        is_empty &= among(table.text(column), {*codes, *UNKNOWN})
    if is_empty.any() and not is_empty.all():
        rows = np.flatnonzero(is_empty)
        journal.note(f"{table.where(rows[0])}: {counted(len(rows), 'line')} of codes for unknown passed over")
        table.grid.drop_rows(table.start + rows)


def _drop_later_lines(table: Table, columns: IdPlaces) -> None:
    """Of an animal's lines the first holds, as in RENUMF90."""
    animal, sire, dam = map(table.text, columns)
    first = lookup(animal, animal)
    later = np.flatnonzero(first != np.arange(len(first)))
    if not len(later):
        return
    is_different = [np.array(pc.not_equal(ids.take(later), ids.take(first[later]))) for ids in (sire, dam)]
    different = later[np.any(is_different, axis=0)]
    if len(different):
        named = (f"{animal[row]} on line {table.lines[row]} after line {table.lines[first[row]]}" for row in different)
        journal.warn(
            f"{table.path}: {counted(len(different), 'line')} passed over that give an animal other parents than its "
            f"first line: {listing(named, len(different), 3)}. Remove the wrong one of each."
        )
    table.grid.drop_rows(table.start + later)


def _without_higher_codes(table: Table, parents: Text, highest: int) -> Text:
    """With 0 for each parent whose number is above the effect's levels, which BLUPF90 takes for unknown."""
    is_code = matches(parents, r"^\d{1,18}$")
    is_above = np.array(pc.if_else(is_code, parents, "0").cast(pa.int64())) > highest
    if not is_above.any():
        return parents
    journal.warn(
        f"{table.where(int(is_above.argmax()))}: {counted(int(is_above.sum()), 'parent')} with a number above the "
        f"effect's {highest:,} levels, taken as unknown: {first_few(parents.filter(is_above).unique())}. If they are "
        "groups, use add_an_upg and count them among the levels."
    )
    return pc.if_else(is_above, "0", parents)


def _drop_remarks(table: Table, columns: IdPlaces) -> None:
    """Judge the lines that begin with #, have no blank after it, and have the table's width.

    Such a line is an animal if that ID is a parent, and a remark if its words occur on no other line. Otherwise it
    may be an animal or a line that was meant to be left out: it is kept, with a warning.
    """
    rows = table.grid.rows_beginning_with_hash()
    rows = rows[rows >= table.start]
    if not len(rows) or len(rows) > min(_MOST_DOUBTFUL_LINES, len(table) / 2):
        return
    cells = {int(row): table.grid.cells(slice(row, row + 1), np.array(columns)).to_pylist() for row in rows}
    words = {word for line in cells.values() for word in line}
    uses: Counter[str] = Counter()
    for column in columns:
        ids = table.text(column)
        counts = pc.value_counts(ids.filter(among(ids, words))).to_pylist()
        uses.update({count["values"]: count["counts"] for count in counts})

    remarks = []
    doubtful = []
    for row, line in cells.items():
        first_cell = table.grid.row(row)[0]
        is_prose = first_cell[1:].isalpha() and all(uses[word] == 1 and word not in UNKNOWN for word in line)
        if is_prose:
            remarks.append(row)
        elif uses[first_cell] <= 1:
            doubtful.append(row)
    if doubtful:
        warn_of_lines_with_hash(table, np.array(doubtful))
    if remarks:
        lines = listing(table.grid.lines[remarks], len(remarks))
        journal.note(f"{table.path}: {counted(len(remarks), 'remark')} after a # passed over (line {lines})")
        table.grid.drop_rows(np.array(remarks))


def _families_of_repeated_ids(table: Table, columns: IdPlaces, animal: Text) -> Text | None:
    """PLINK's column of families, if some ID stands in two of them; otherwise None."""
    place = table.find(FAMILY_NAME)
    if place is None or place in columns or not first_repeat(animal):
        return None
    family = table.labels(place)
    if len(join([family, animal], "\t").unique()) == len(animal.unique()):
        return None
    journal.warn(
        f"{table.path}: some IDs are repeated in other families, so every animal is named FID_IID, such as "
        f"{family[0]}_{animal[0]}, and its parents are sought in its own family. The records must use these names."
    )
    return family
