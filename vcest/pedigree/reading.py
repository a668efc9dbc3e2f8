"""A pedigree file's columns, and its lines as numbered animals."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.grid import Grid
from vcest.io.hashing import Index
from vcest.io.matrices import read_matrix
from vcest.io.table import Table, below_header, find_header, header_names, trimmed
from vcest.io.text import MISSING, among, blank, encode, lookup, some, text
from vcest.params.schema import PedigreeFile
from vcest.pedigree.order import generations, loop
from vcest.pedigree.pedigree import Pedigree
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
    table = _table(source)
    animal, *parents = (table.labels(column) for column in _columns(table, source))
    if (nameless := among(animal, UNKNOWN)).any():
        row = int(nameless.argmax())
        raise InputError(
            f"{table.where(row)}: the animal's ID is '{animal[row]}', which means unknown. Name it, or remove the line."
        )
    spare = [code for code in missing if code not in source.groups.ids and not among(animal, [code]).any()]
    unknown = (*UNKNOWN, *spare)
    ids, subject, given = _number(animal, parents, unknown)
    parent = np.full((len(ids), 2), -1, np.int32)
    parent[subject] = given
    _refuse_two_sets(table, ids, subject, given, parent)

    is_group = _groups(source, ids)
    if len(rows := np.flatnonzero(is_group[subject] & (np.maximum(*given.T) >= 0))):
        name = ids[subject[rows[0]]]
        raise InputError(
            f"{table.where(rows[0])}: {name} has parents, but pedigree.groups makes it a group. Change one of the two."
        )
    generation = generations(parent)
    if (generation < 0).any():
        raise _loop_error(table, ids, subject, loop(parent, generation))
    pedigree = Pedigree.ordered(source.file, ids, parent, is_group, unknown)
    if source.metafounders:
        pedigree = _with_metafounders(pedigree, source.metafounders)
    _warn_of_selfing(pedigree)
    return pedigree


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
    grid = Grid(source.file, () if source.columns else names)
    if source.columns:
        repeats_them = [name.lower() for name in header_names(grid, 0)] == [name.lower() for name in source.columns]
        return Table(grid, source.columns, int(repeats_them))
    header = find_header(grid, names)
    if header is not None and (chosen or _reads_as_header(grid, header)):
        return below_header(grid, header)
    if chosen:
        return below_header(grid, 0)
    if _reads_as_header(grid, 0):
        journal.warn(
            f"{grid.where(0)} was taken as a header. If it is an animal, set pedigree.columns: [animal, sire, dam]."
        )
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
        taken = ", ".join(f"'{table.names[column]}' as the {role}" for role, column in zip(USUAL_NAMES, columns))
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


def _groups(source: PedigreeFile, ids: pa.Array) -> Array:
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
    return is_group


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
