"""A pedigree file's columns, and its lines as numbered animals."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from vcest.io.matrices import read_matrix
from vcest.io.tables.grid import Grid
from vcest.io.tables.hashing import Index
from vcest.io.tables.suspects import likely_cause, warn_of_mangled, warn_of_placeholders
from vcest.io.tables.table import Table, below_header, find_header, header_names, trimmed, without_header
from vcest.io.tables.text import MISSING, among, blank, encode, lookup, some, text
from vcest.params.schema import PedigreeFile
from vcest.pedigree.order import generations, loop
from vcest.pedigree.pedigree import Pedigree
from vcest.pedigree.phantoms import Draft, add_phantom_dams, assign_groups, named_groups
from vcest.pedigree.vital import check_vitals
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted

UNKNOWN = ("0", *MISSING)
_STEMS = {
    "animal": ("animal", "anim", "iid", "individual", "ind", "indiv", "progeny", "offspring", "calf", "tree", "line"),
    "sire": ("sire", "father", "pat", "male", "dad", "parent1", "p1"),
    "dam": ("dam", "mother", "mat", "female", "mum", "mom", "parent2", "p2"),
}
USUAL_NAMES = {
    role: tuple(form.format(stem) for stem in stems for form in ("{}", "{}id", "{}_id", "{} id", "{}.id", "id_{}"))
    for role, stems in _STEMS.items()
}
USUAL_NAMES["animal"] = (*USUAL_NAMES["animal"][:18], "id", *USUAL_NAMES["animal"][18:])


def read_pedigree(source: PedigreeFile, missing: Sequence[str] = ()) -> Pedigree:
    """``missing`` are further codes for an unknown parent; they yield to an animal or group of that name."""
    if source.file is None:
        return Pedigree(Path("the pedigree of founders"), text([]), np.empty((0, 2), np.int32), UNKNOWN)
    table, unknown = _table(source), UNKNOWN if source.unknown is None else source.unknown
    animal, *parents = (table.labels(column) for column in _columns(table, source))
    if (nameless := among(animal, unknown)).any():
        row = int(nameless.argmax())
        raise InputError(
            f"{table.where(row)}: the animal's ID is '{animal[row]}', which means unknown. Name it, or remove the line."
        )
    unknown = (
        *unknown,
        *(code for code in missing if code not in source.groups.ids and not among(animal, [code]).any()),
    )
    ids, subject, given = _number(animal, parents, unknown)
    warn_of_mangled(ids, str(table.path))
    parent, listed = np.full((len(ids), 2), -1, np.int32), int(subject.max()) + 1
    parent[subject] = given
    _refuse_two_sets(table, ids, subject, given, parent)
    draft = Draft(ids, parent, named_groups(source, ids, listed))
    if len(rows := np.flatnonzero(draft.is_group[subject] & (np.maximum(*given.T) >= 0))):
        name = ids[subject[rows[0]]]
        raise InputError(
            f"{table.where(rows[0])}: {name} has parents, but pedigree.groups makes it a group. Change one of the two."
        )
    if not (np.maximum(*parent.T) < np.arange(len(parent))).all() and ((generation := generations(parent)) < 0).any():
        raise _loop_error(table, ids, subject, loop(parent, generation))
    if not draft.is_group[listed:].all() and (cause := likely_cause(ids[listed:], ids[:listed])):
        journal.warn(f"{table.path}: some parents have no line of their own, and count as founders.{cause}")
    if not source.metafounders:
        warn_of_placeholders(ids[listed:].filter(~draft.is_group[listed:]), str(table.path))
    notes = _notes(table, source, animal, unknown)
    if (years := check_vitals(table, source, ids, subject, given)) is not None:
        notes["birth"] = animal, years
    if source.groups.by:
        assign_groups(draft, source, table, subject)
    if source.sire_model or source.phantom_dams:
        add_phantom_dams(draft, np.flatnonzero(~draft.is_group[: len(ids)]), source.sire_model)
    pedigree = replace(Pedigree.ordered(table.path, draft), unknown=unknown, notes=notes)
    if source.metafounders:
        pedigree = _with_metafounders(pedigree, source.metafounders)
    _warn_of_selfing(pedigree)
    return pedigree


def _notes(
    table: Table, source: PedigreeFile, animal: pa.Array, unknown: Sequence[str]
) -> dict[str, tuple[pa.Array, Any]]:
    """Further columns, each with the IDs that its values belong to."""
    notes: dict[str, tuple[pa.Array, Any]] = {}
    if source.nurse:
        nurses = table.labels(source.nurse)
        notes["nurse"] = animal, blank(nurses, among(nurses, unknown))
    if column := source.inbreeding_code or source.parent_code:
        codes, (least, most) = table.numbers(column), (1000, np.inf) if source.inbreeding_code else (1, 3)
        if len(bad := np.flatnonzero((codes < least) | (codes > most))):
            kind = "an inbreeding code is 1000 or more" if source.inbreeding_code else "a parent code is 1, 2 or 3"
            raise InputError(
                f"{table.where(bad[0])}: {kind}, not {codes[bad[0]]:g}. Check the column, and the pedigree's type."
            )
        notes["variance"] = animal, 1000 / codes if source.inbreeding_code else (1 + codes) / 4
    if source.inbreeding_file:
        listed = without_header(Grid(source.inbreeding_file), (), ["2"])
        values = listed.numbers("2")
        if len(bad := np.flatnonzero((values < 0) | (values >= 1))):
            raise InputError(
                f"{listed.where(bad[0])}: an inbreeding coefficient lies from 0 to below 1, and "
                f"{values[bad[0]]:g} does not."
            )
        notes["inbreeding"] = listed.labels(0), values
    return notes


def _with_metafounders(pedigree: Pedigree, path: Path) -> Pedigree:
    matrix = read_matrix(path)
    levels = lookup(matrix.ids, pedigree.ids)
    if (levels < 0).all():
        raise InputError(
            f"{path}: none of these metafounders ({some(matrix.ids)}) is a parent in {pedigree.path}. "
            "Check their spelling."
        )
    levels, gamma = levels[levels >= 0], matrix.dense()[np.ix_(levels >= 0, levels >= 0)]
    if len(born := levels[(pedigree.parent[levels] >= 0).any(1)]):
        raise InputError(
            f"{path}: {pedigree.ids[born[0]]} is a metafounder, but has parents in {pedigree.path}. Remove them."
        )
    if np.linalg.eigvalsh(gamma)[0] < 1e-10 or gamma.diagonal().max() >= 2:
        raise InputError(
            f"{path}: Gamma must be positive definite, with a diagonal below 2. Merge metafounders that are alike."
        )
    if orphans := int((pedigree.parent < 0).any(1).sum()) - len(levels):
        journal.warn(
            f"{pedigree.path}: {counted(orphans, 'animal')} with an unknown parent that is no metafounder; it counts "
            "as unrelated to all."
        )
    return pedigree.with_metafounders(levels, gamma)


def _number(animal: pa.Array, parents: list[pa.Array], unknown: Sequence[str]) -> tuple[pa.Array, Array, Array]:
    """The IDs, those without a line last; each line's animal; and its parents."""
    index = Index(animal)
    new = index.first == np.arange(len(animal))
    number = np.append(np.cumsum(new, dtype=np.int32) - 1, np.int32(-1))
    given = np.array([number[index.find(cells)] for cells in parents])
    unlisted = pa.concat_arrays([cells.filter(found < 0) for cells, found in zip(parents, given)])
    others, codes = encode(blank(unlisted, among(unlisted, unknown)))
    given[given < 0] = np.where(codes < 0, -1, codes + new.sum())
    return pa.concat_arrays([animal.filter(new), others]), number[index.first], given.T


def _table(source: PedigreeFile) -> Table:
    chosen = [name for name in (source.animal, source.sire, source.dam) if name]
    names = [*chosen, *(name for usual in USUAL_NAMES.values() for name in usual)]
    assert source.file
    grid = Grid(source.file, () if source.columns else names, skip=source.skip)
    if source.columns or source.header is False:
        others = (source.nurse, source.birth, source.sex, source.inbreeding_code, source.parent_code, *source.groups.by)
        return without_header(grid, source.columns, ["3", *chosen, *filter(None, others)])
    header = find_header(grid, names)
    if header is not None and (chosen or source.header or _reads_as_header(grid, header)):
        return below_header(grid, header)
    if chosen or source.header:
        return below_header(grid, 0)
    if _reads_as_header(grid, 0):
        journal.warn(f"{grid.where(0)} was taken as a header. If it is an animal, set pedigree.header to false.")
        return below_header(grid, 0)
    return Table(grid, [str(n + 1) for n in range(max(len(trimmed(grid.row(0))), min(grid.widths[0], 3)))], 0)


def _reads_as_header(grid: Grid, row: int) -> bool:
    """Whether a row is words that are no IDs: P1 and P2 may head the parents' columns, or be parents."""
    cells = trimmed(grid.row(row))[:3]
    if len(cells) < 2 or any(cell in UNKNOWN[:1] + UNKNOWN[2:] for cell in cells):
        return False
    usual = sum(cell.lower() in names for cell in header_names(grid, row) for names in USUAL_NAMES.values())
    if usual >= 2 and not any(re.search(r"\d", cell) for cell in cells):
        return True
    rest = slice(row + 1, None)
    if grid.widths[rest].min(initial=3) >= 3 and among(grid.cells(rest, np.arange(3)), filter(None, cells)).any():
        return False
    if usual:
        return usual >= 3 or not re.search(r"\d", cells[0])
    numbered = row + 1 < len(grid) and re.search(r"\d", grid.row(row + 1)[0])
    return bool(numbered) and all(re.fullmatch(r"\D+[12]?" if n else r"\D*", cell) for n, cell in enumerate(cells))


def _columns(table: Table, source: PedigreeFile) -> list[int]:
    """By the names given, else by usual names, else the first columns that are left."""
    if len(table.names) < 3:
        raise InputError(f"{table.where(0)}: a pedigree needs three columns: animal, sire and dam, with 0 for unknown.")
    found = {role: table.index(name) for role in USUAL_NAMES if (name := getattr(source, role))}
    for role, names in USUAL_NAMES.items():
        usual = [column for column in map(table.find, names) if column is not None and column not in found.values()]
        if role not in found and usual:
            found[role] = usual[0]
    left = iter(column for column, name in enumerate(table.names) if name and column not in found.values())
    columns = [found[role] if role in found else next(left, 0) for role in USUAL_NAMES]
    if len(set(columns)) < 3:
        raise InputError(f"{table.path}: animal, sire and dam need a column each. Set pedigree.animal, .sire and .dam.")
    if len(found) < 3 and not table.names[0].isdecimal():
        roles = ("animal", "sire", "dam's sire" if source.sire_model else "dam")
        taken = ", ".join(f"'{table.names[column]}' as the {role}" for role, column in zip(roles, columns))
        journal.note(f"{table.path}: taking {taken}; pedigree.animal, .sire and .dam choose other columns")
    return columns


def _refuse_two_sets(table: Table, ids: pa.Array, subject: Array, given: Array, parent: Array) -> None:
    clash = np.flatnonzero((parent[subject] != given).any(1) if np.diff(subject).min(initial=1) < 1 else [])
    if len(clash):
        rows = clash[0], np.flatnonzero(subject == subject[clash[0]])[-1]
        one, other = (" and ".join(str(ids[p]) if p >= 0 else "unknown" for p in given[row]) for row in rows)
        raise InputError(
            f"{table.where(rows[1])}: {ids[subject[rows[0]]]} has parents {other} here, but {one} on line "
            f"{table.lines[rows[0]]}. Keep one line, or give the two animals different IDs."
        )


def _loop_error(table: Table, ids: pa.Array, subject: Array, animals: list[int]) -> InputError:
    rows = {int(subject[row]): int(row) for row in np.flatnonzero(np.isin(subject, animals))}
    if len(animals) == 1:
        return InputError(
            f"{table.where(rows[animals[0]])}: {ids[animals[0]]} is its own parent. Correct the parent, or write 0."
        )
    chain = ", which descends from ".join(
        f"{ids[animal]} (line {table.lines[rows[animal]]})" for animal in animals[:100]
    )
    return InputError(
        f"{table.path}: a loop of {len(animals)} animals: {chain}, which descends from {ids[animals[0]]}. "
        "Correct one of these parents, or write 0 for it."
    )


def _warn_of_selfing(pedigree: Pedigree) -> None:
    served = np.zeros((2, pedigree.size + 1), bool)
    served[0, pedigree.known[:, 0]] = served[1, pedigree.known[:, 1]] = True
    served[:, : len(pedigree.gamma)] = False
    if len(both := np.flatnonzero(served[0, :-1] & served[1, :-1])):
        journal.warn(
            f"{pedigree.path}: {counted(len(both), 'animal')} used as both sire and dam: "
            f"{some(pedigree.ids.take(both))}. "
            "That is right for plants; otherwise check for swapped columns or shared IDs."
        )
