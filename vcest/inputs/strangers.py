"""The recorded or genotyped animals that the pedigree lacks: whether they may become founders, and of which group."""

from dataclasses import dataclass, replace

import numpy as np

from vcest.inputs.records.used import Records
from vcest.io.tables.ids import refuse_other_spellings
from vcest.io.tables.suspects import is_placeholder
from vcest.io.tables.text import Text, encode, first_few, lookup, matches, text
from vcest.params.schema.pedigree import PedigreeFile
from vcest.pedigree.nearest_groups import NearestGroups, base_populations
from vcest.pedigree.pedigree import Pedigree
from vcest.runtime import findings
from vcest.runtime.arrays import Indices
from vcest.runtime.errors import InputError, counted, suggestion
from vcest.runtime.finding import Finding


@dataclass
class NamedAnimals:
    """IDs from outside the pedigree, with their numbers in it. The numbers follow each change to the pedigree."""

    ids: Text
    numbers: Indices
    file: object
    column: str | None = None
    lines: Indices | None = None
    should_be_known: bool = False  # so that many strangers mean a wrong or outdated file

    @property
    def where(self) -> str:
        return f"{self.file}, column {self.column}" if self.column else str(self.file)


def check_strangers(pedigree: Pedigree, animals: NamedAnimals, strangers: Text) -> None:
    """``strangers`` are the distinct IDs among ``animals`` that the pedigree lacks."""
    is_respelt = refuse_other_spellings(strangers, pedigree.ids, animals.where, pedigree.path)
    is_code = is_placeholder(strangers, pedigree.ids) & matches(strangers, r"^-?[1-9]")
    if is_code.any():
        problem = f"{animals.where}: {first_few(strangers.filter(is_code))} would be an animal."
        remedy = "If it means unknown, list it under pedigree.unknown."
        findings.refuse(_finding(Finding("placeholder_parents", problem, remedy), animals, strangers.filter(is_code)))
    strangers = strangers.filter(~is_respelt & ~is_code)
    if not len(strangers):
        return
    problem = f"{pedigree.path} lacks {counted(len(strangers), 'animal')} of {animals.where}: {first_few(strangers)}."
    remedy = "Bring the pedigree up to date, or check that these are its IDs."
    finding = _finding(Finding("animals_not_in_pedigree", problem, remedy), animals, strangers)
    total = len(strangers) + int(np.count_nonzero(np.bincount(animals.numbers + 1)[1:]))
    if animals.should_be_known and findings.is_many(len(strangers), total):
        findings.refuse(replace(finding, outcome=f"That is too many of the {total:,} to take as founders."))
    else:
        findings.keep(replace(finding, remedy=""), "They are added, with unknown parents.")


def _finding(finding: Finding, animals: NamedAnimals, strangers: Text) -> Finding:
    """With an item for each of these strangers, at its first line."""
    lines = None
    if animals.lines is not None:
        rows = np.flatnonzero(animals.numbers < 0)
        lines = animals.lines[rows[lookup(strangers, animals.ids.take(rows))]]
    return replace(finding, file=str(animals.file), column=animals.column, lines=lines, ids=strangers)


def with_groups_of_strangers(
    pedigree: Pedigree, first: int, recorded: list[NamedAnimals], records: Records | None, settings: PedigreeFile
) -> Pedigree:
    """Give the parents of the founders from ``first`` on a group or a metafounder, if the pedigree has any.

    That is the default that the keys name, or else that of the founder's contemporaries.
    """
    populations = base_populations(pedigree)
    if first == pedigree.size or not len(populations):
        return pedigree
    key = "pedigree.metafounders.default" if settings.metafounders else "pedigree.groups.default"
    default = (settings.metafounders or settings.groups).default
    parent = pedigree.parent.copy()
    if default:
        parent[first:] = _named(pedigree, default, key)
        return replace(pedigree, parent=parent)
    nearest = NearestGroups.of(pedigree)
    for animals in recorded:
        assert records
        _take_from_contemporaries(parent, first, nearest, animals.numbers, _contemporary_groups(records))
    used = np.intersect1d(pedigree.parent, populations)
    if len(used) == 1:
        parent[first:] = used[0]

    strangers = pedigree.ids[first : pedigree.size]
    has_group = (parent[first:] >= 0).all(axis=1)
    remedy = f"Add them to the pedigree, or name their group with {key}."
    if not has_group.all():
        ids = strangers.filter(~has_group)
        problem = f"{pedigree.path} lacks {first_few(ids)}, and no contemporaries tell the group of their parents."
        findings.refuse(Finding("animals_without_group", problem, remedy, pedigree.path, ids=ids))
    if has_group.any():
        ids = strangers.filter(has_group)
        groups = pedigree.ids.take(parent[first:][has_group, 0])
        problem = f"{pedigree.path} gives no group to the parents of {first_few(ids)}."
        finding = Finding("animals_without_group", problem, remedy, pedigree.path, ids=ids, values=groups)
        if not findings.mend(finding, "corrected", "They get that of their contemporaries."):
            return pedigree
    return replace(pedigree, parent=parent)


def _named(pedigree: Pedigree, name: str, key: str) -> int:
    """The base population of this name, or the one that ``by`` makes of this value."""
    populations = base_populations(pedigree)
    names = pedigree.ids.take(populations)
    places = lookup(text([name, f"group_{name}"]), names)
    if places.max() < 0:
        raise InputError(f"{key}: {pedigree.path} has no group '{name}'. {suggestion(name, names.to_pylist())}")
    return int(populations[places[places >= 0][0]])


def _contemporary_groups(records: Records) -> Indices:
    """Each used record's level of the fixed class with the most levels, or -1. Without a class, all have one level."""
    rows = records.used()
    terms = [term for term in records.parameters.fixed_terms if term.classes]
    classes = [encode(records.classes(term).take(rows))[1] for term in terms]
    return max(classes, key=np.max, default=np.zeros(len(rows), np.int32))


def _take_from_contemporaries(
    parent: Indices, first: int, nearest: NearestGroups, animals: Indices, classes: Indices
) -> None:
    """``animals`` and ``classes`` run over records. A stranger in several classes follows all its contemporaries."""
    has_class = (animals >= 0) & (animals < len(parent)) & (classes >= 0)
    animals = animals[has_class]
    classes = classes[has_class]
    is_stranger = animals >= first
    of_class = nearest.by_vote(animals[~is_stranger], classes[~is_stranger], classes.max(initial=0) + 1)
    of_classes = NearestGroups(of_class, (of_class >= 0).astype(float))
    chosen = of_classes.by_vote(classes[is_stranger], animals[is_stranger] - first, len(parent) - first)
    parent[first:] = np.where(parent[first:] < 0, chosen, parent[first:])
