"""Parents that are no animals: words for unknown, codes for no value, and the numbers of undeclared groups.

As an animal, such a parent makes sibs of all that have it, and a founder with it on both sides comes from selfing.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from vcest.inputs.pedigree.id_columns import UNKNOWN, IdColumns
from vcest.inputs.pedigree.numbering import NumberedLines
from vcest.io.tables.suspects import is_placeholder, is_word_for_no_animal
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, among, first_few, matches
from vcest.params.schema.pedigree import PedigreeFile
from vcest.pedigree.phantoms import Draft
from vcest.runtime import findings
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.finding import Finding, FindingName

_NEGATIVE = r"^-\d+$"


def without_placeholders(
    table: Table, ids: IdColumns, source: PedigreeFile, base_populations: Sequence[str]
) -> tuple[IdColumns, NumberedLines]:
    """Number the lines, with words such as UNKNOWN read as unknown. A line of such a word is dropped from the table."""
    lines = NumberedLines.of(table, ids)
    has_parent = np.zeros(len(lines.ids), bool)
    has_parent[lines.animal[((lines.parents >= 0) & (lines.parents != lines.animal[:, None])).any(axis=1)]] = True
    founders = np.flatnonzero(_is_parent(lines) & ~has_parent)
    words = founders[is_word_for_no_animal(lines.ids.take(founders))]
    words = words[~_is_meant(lines.ids.take(words), words >= lines.listed, source, base_populations)]
    if not len(words):
        return ids, lines
    finding = _finding("placeholder_parents", lines, words, "is no animal's ID.", "")
    if not findings.mend(finding, "corrected", "It is read as unknown."):
        return ids, lines
    is_kept = ~np.isin(lines.animal, words)
    table.grid.drop_rows(table.start + np.flatnonzero(~is_kept))
    animal, sire, dam = (cells.filter(is_kept) for cells in (ids.animal, ids.sire, ids.dam))
    nurse = None if ids.nurse is None else ids.nurse.filter(is_kept)
    unknown = (*ids.unknown, *lines.ids.take(words).to_pylist())
    ids = replace(ids, animal=animal, sire=sire, dam=dam, nurse=nurse, unknown=unknown)
    return ids, NumberedLines.of(table, ids)


def _is_meant(words: Text, lacks_line: Mask, source: PedigreeFile, base_populations: Sequence[str]) -> Mask:
    """Which words the keys make groups. A usual code is an animal only where pedigree.unknown has left it out."""
    is_meant = among(words, (*base_populations, *UNKNOWN)) | (lacks_line & source.groups.unlisted)
    if source.groups.prefix:
        is_meant |= np.array(pc.starts_with(words, source.groups.prefix), bool)
    return is_meant


def refuse_codes_as_parents(lines: NumberedLines, draft: Draft, metafounders: Sequence[str]) -> None:
    """A number such as -999 may mean unknown or a group, and the two give different results."""
    is_founder = np.maximum(*draft.parent.T) < 0
    founders = np.flatnonzero(_is_parent(lines) & is_founder & ~draft.is_group)
    founders = founders[~among(lines.ids.take(founders), (*metafounders, *UNKNOWN))]
    names = lines.ids.take(founders)
    is_code = is_placeholder(names, lines.ids) & matches(names, r"^-?[1-9]")
    is_negative = matches(names, _NEGATIVE)
    if is_negative.any() and matches(lines.ids, _NEGATIVE).mean() > 0.5:
        is_negative[:] = False
        is_code &= ~among(names, ["-1"])
    as_animal = "would be an animal, and all its progeny sibs."
    if (is_negative & ~is_code).any():
        is_code &= ~is_negative
        remedy = "For unknown-parent groups, set pedigree.groups.prefix to '-'. For unknown, set pedigree.unknown."
        findings.refuse(_finding("groups_as_animals", lines, founders[is_negative], as_animal, remedy))
    if is_code.any():
        remedy = "If it means unknown, list it under pedigree.unknown. If it is a group, under pedigree.groups."
        findings.refuse(_finding("placeholder_parents", lines, founders[is_code], as_animal, remedy))


def _is_parent(lines: NumberedLines) -> Mask:
    is_parent = np.zeros(len(lines.ids) + 1, bool)  # an unknown parent marks the last
    is_parent[lines.parents.ravel()] = True
    return is_parent[:-1]


def _finding(name: FindingName, lines: NumberedLines, parents: Indices, fault: str, remedy: str) -> Finding:
    """An item for each time that one of these ``parents`` stands on a line."""
    table = lines.table
    rows, sides = np.nonzero(np.isin(lines.parents, parents))
    problem = f"{table.where(rows[0])}: the parent {first_few(lines.ids.take(parents))} {fault}"
    progeny = lines.ids.take(lines.animal[rows])
    values = lines.ids.take(lines.parents[rows, sides])
    return Finding(name, problem, remedy, table.path, None, table.lines[rows], progeny, values)
