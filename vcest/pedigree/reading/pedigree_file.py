"""From a pedigree file to an ordered pedigree with its unknown-parent groups or metafounders."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from vcest.io.matrices import read_matrix
from vcest.io.tables.ids import warn_of_two_spellings
from vcest.io.tables.suspects import is_placeholder, require_plain_names, warn_of_mangled
from vcest.io.tables.text import Text, among, first_few, matches, text
from vcest.params.schema import PedigreeFile
from vcest.pedigree.pedigree import Pedigree
from vcest.pedigree.phantoms import Draft, add_phantom_dams, assign_groups, named_groups
from vcest.pedigree.reading.columns import ColumnChoice
from vcest.pedigree.reading.extra_columns import read_extra_columns
from vcest.pedigree.reading.header import open_table
from vcest.pedigree.reading.id_columns import UNKNOWN, read_ids
from vcest.pedigree.reading.metafounders import with_metafounders
from vcest.pedigree.reading.numbering import NumberedLines
from vcest.pedigree.reading.vital import check_births, check_sexes
from vcest.runtime import journal
from vcest.runtime.arrays import Mask
from vcest.runtime.errors import InputError, counted

_NEGATIVE = r"^-\d+$"


def read_pedigree(source: PedigreeFile, missing: Sequence[str] = ()) -> Pedigree:
    """Read and check the pedigree, and number it with parents first. A Gamma that is to be estimated has a stand-in.

    ``missing`` are further codes for an unknown parent; they yield to an animal or group of that name.
    """
    if source.file is None:
        return Pedigree(Path("the pedigree of founders"), text([]), np.empty((0, 2), np.int32), UNKNOWN)
    settings = source.metafounders
    if settings:
        source = source.model_copy(update={"groups": settings.as_groups})
    table = open_table(source)
    gamma = read_matrix(settings.file) if settings and settings.file else None
    metafounders = gamma.ids.to_pylist() if gamma else []
    choice = ColumnChoice(table, source, (*UNKNOWN, *(source.unknown or ()), *missing))
    ids = read_ids(table, choice.columns, source, missing, metafounders)

    lines = NumberedLines.of(table, ids)
    warn_of_mangled(lines.ids, str(table.path))
    draft = Draft(lines.ids, lines.parents_by_animal(), named_groups(source, lines.ids, lines.listed))
    _refuse_groups_with_parents(lines, draft)
    lines.refuse_loops(draft.parent, ids.code_for_unknown)
    _warn_of_doubtful_ids(lines, draft, metafounders)
    for side, role in enumerate(("sire", "dam")):
        parents = lines.parents[:, side]
        if not ((parents >= 0) & (parents < lines.listed)).any():
            choice.warn_of_unrelated_column(role)

    notes = read_extra_columns(table, source, ids)
    birth_years = check_births(lines, source.birth)
    if birth_years is not None:
        notes["birth"] = (ids.animal, birth_years)
    sexes = check_sexes(lines, source.sex)
    if sexes is not None:
        notes["sex"] = (ids.animal, sexes)

    if source.groups.by:
        assign_groups(draft, source, table, lines.animal)
    elif source.groups.cuts:
        journal.warn(f"{table.path}: the cuts make no groups, since 'by' does not name the column to cut. Add it.")
    if source.sire_model or source.phantom_dams:
        add_phantom_dams(draft, np.flatnonzero(~draft.is_group), source.sire_model)
    pedigree = replace(Pedigree.ordered(table.path, draft), unknown=ids.unknown, extra_columns=notes)
    if settings:
        pedigree = with_metafounders(pedigree, settings.file, gamma)
    _warn_of_selfing(pedigree)
    return pedigree


def _refuse_groups_with_parents(lines: NumberedLines, draft: Draft) -> None:
    if not draft.is_group.any():
        return
    has_parent = np.maximum(*lines.parents.T) >= 0
    rows = np.flatnonzero(draft.is_group[lines.animal] & has_parent)
    if len(rows):
        raise InputError(
            f"{lines.table.where(rows[0])}: {lines.ids[lines.animal[rows[0]]]} has parents, but pedigree.groups makes "
            "it a group. Change one of the two."
        )


def _warn_of_doubtful_ids(lines: NumberedLines, draft: Draft, metafounders: Sequence[str]) -> None:
    """Warn of one ID in two spellings, of formulas, and of founders whose names mean unknown."""
    where = str(lines.table.path)
    warn_of_two_spellings(lines.ids, where, "animal")
    require_plain_names(lines.ids, where)

    is_parent = np.zeros(len(lines.ids) + 1, bool)  # an unknown parent marks the last
    is_parent[draft.parent.ravel()] = True
    is_founder = np.maximum(*draft.parent.T) < 0
    founders = lines.ids.filter(is_parent[:-1] & is_founder & ~draft.is_group)
    is_suspect = is_placeholder(founders, lines.ids)
    is_negative = _look_like_groups(founders, lines.ids) & ~among(founders, metafounders)
    if (is_negative & ~is_suspect).any():
        is_suspect &= ~is_negative
        journal.warn(
            f"{where}: the parents {first_few(founders.filter(is_negative))} are taken as animals, so that each one's "
            "progeny are sibs. If they are unknown-parent groups, set pedigree.groups.prefix to '-'."
        )
    suspects = founders.filter(is_suspect)
    # A usual code is an animal only where pedigree.unknown leaves it out, which is the user's word for it.
    placeholders = suspects.filter(~among(suspects, (*metafounders, *UNKNOWN)))
    if len(placeholders):
        journal.warn(
            f"{where}: {first_few(placeholders)} is used as a real parent, which makes all its progeny sibs. "
            "If it means unknown, list it under pedigree.unknown."
        )


def _look_like_groups(founders: Text, ids: Text) -> Mask:
    """Which founders are negative numbers, unless most of the ``ids`` are."""
    is_negative = matches(founders, _NEGATIVE)
    if is_negative.any() and matches(ids, _NEGATIVE).mean() > 0.5:
        return np.zeros(len(founders), bool)
    return is_negative


def _warn_of_selfing(pedigree: Pedigree) -> None:
    """Warn of animals that are both a sire and a dam. Metafounders are meant to be."""
    is_sire, is_dam = np.zeros((2, pedigree.size + 1), bool)  # an unknown parent marks the last
    is_sire[pedigree.known[:, 0]] = True
    is_dam[pedigree.known[:, 1]] = True
    is_sire[: len(pedigree.gamma)] = False
    both = np.flatnonzero(is_sire[:-1] & is_dam[:-1])
    if len(both):
        journal.warn(
            f"{pedigree.path}: {counted(len(both), 'animal')} used as both sire and dam: "
            f"{first_few(pedigree.ids.take(both))}. "
            "That is right for plants; otherwise check for swapped columns or shared IDs."
        )
