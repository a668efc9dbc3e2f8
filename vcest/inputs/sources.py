"""The user's files, each read when first needed, and the relationships that they define."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from vcest.genomic.markers import Markers, code_markers
from vcest.genomic.quality import Screened, screen
from vcest.inputs.records import Records
from vcest.io.genotypes.formats import read_genotypes
from vcest.io.matrices import read_factor, read_matrix
from vcest.io.tables.suspects import likely_cause
from vcest.io.tables.text import MISSING, Text, counting, encode, lookup, some
from vcest.params import schema
from vcest.pedigree.a22 import A22
from vcest.pedigree.a_matrix import AMatrix
from vcest.pedigree.pedigree import Pedigree
from vcest.pedigree.reading import USUAL_NAMES, read_pedigree
from vcest.relationships.additive import Additive, SingleStep
from vcest.relationships.apy import Apy
from vcest.relationships.base import Relationship
from vcest.relationships.blended import Blended, rescaled
from vcest.relationships.dense import Dense, Factored, Given, Inverse
from vcest.relationships.genomic import Genomic
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted


@dataclass(frozen=True)
class Population:
    """The pedigree with every recorded and genotyped animal in it, pruned as asked."""

    pedigree: Pedigree
    levels: dict[tuple[str, ...], Array]  # by class columns: the animal of each used record
    genotyped: Array


class Sources:
    def __init__(self, parameters: schema.Parameters, single_step: bool = False, shared: bool = False) -> None:
        """``single_step`` puts the genotyped animals in the pedigree even if no group asks for H.

        ``shared`` divides the markers among the MPI processes, which must then all do the same.
        """
        self._shared = shared
        self.parameters = parameters
        self._groups = list(parameters.random.values())
        self.uses_single_step = single_step or any(group.relationship.kind == "single_step" for group in self._groups)
        self._given: dict[schema.Relationship, Relationship] = {}

    def with_parameters(self, parameters: schema.Parameters) -> "Sources":
        """For another model on the same files, which are not read again."""
        sources = Sources(parameters)
        vars(sources).update(
            {
                name: vars(self)[name]
                for name in ("pedigree", "screened", "markers", "genomic", "_given")
                if name in vars(self)
            }
        )
        return sources

    @cached_property
    def pedigree(self) -> Pedigree:
        """As the file has it."""
        source, data = self.parameters.pedigree, self.parameters.data
        if source is None:
            raise InputError(f"{self.parameters.where('pedigree')}: this needs a pedigree. Add 'pedigree: FILE'.")
        with journal.phase("reading the pedigree"):
            return read_pedigree(source, data.missing if data else ())

    @property
    def genotype_settings(self) -> schema.Genotypes:
        if self.parameters.genotypes is None:
            raise InputError(f"{self.parameters.where('genotypes')}: this needs genotypes. Add 'genotypes: FILE'.")
        settings, pedigree = self.parameters.genotypes, self.parameters.pedigree
        if pedigree and pedigree.metafounders:
            fixed = {"frequencies": 0.5, "tune": "none"}
            if any(
                key in settings.model_fields_set and getattr(settings, key) != value for key, value in fixed.items()
            ):
                journal.warn(
                    "With metafounders, allele frequencies are 0.5 and G is not tuned; genotypes.frequencies and "
                    ".tune are overruled."
                )
            return settings.model_copy(update=fixed)
        return settings

    @cached_property
    def screened(self) -> Screened:
        settings = self.genotype_settings
        assert settings.file
        with journal.phase("reading the genotypes"):
            calls = read_genotypes(
                settings.file, settings.missing, settings.ids, self._shared, settings.coding, settings.map
            )
            return screen(
                calls,
                settings,
                self._parents_of(calls.ids) if self.parameters.pedigree and self.pedigree.size else None,
            )

    def _parents_of(self, ids: Text) -> tuple[Text, Text]:
        pedigree = self.pedigree
        animal = lookup(ids, pedigree.ids[: pedigree.size])
        sire, dam = np.where(animal[:, None] >= 0, pedigree.known[animal], -1).T
        return pedigree.ids.take(pa.array(sire, mask=sire < 0)), pedigree.ids.take(pa.array(dam, mask=dam < 0))

    @cached_property
    def markers(self) -> Markers:
        return code_markers(self.screened, self.genotype_settings)

    def reweighted(self, weights: Array) -> "Sources":
        """The same inputs, with these weights on top of the user's. G keeps its expected diagonal."""
        markers, sources = code_markers(self.screened, self.genotype_settings), copy.copy(self)
        variance = markers.scale**2 * markers.frequency * (1 - markers.frequency)
        for name in ("genomic", "plain", "single_step"):
            vars(sources).pop(name, None)
        sources.markers = replace(
            markers, scale=markers.scale * np.sqrt(weights * variance.sum() / (weights @ variance))
        )
        return sources

    @cached_property
    def genomic(self) -> Dense:
        """G before any tuning."""
        if path := self.genotype_settings.matrix:
            return Given(read_matrix(path), path)
        return Genomic(self.markers)

    @cached_property
    def dominance(self) -> Genomic:
        return Genomic(code_markers(self.screened, self.genotype_settings, dominance=True))

    @cached_property
    def records(self) -> Records:
        """With every observation that cannot be used left out."""
        related = [
            term
            for group in self._groups
            if group.relationship.uses_pedigree
            for own in group.terms
            for term in own.parts
        ]
        id_columns = [column for term in related for column in term.classes]
        unknown = self.pedigree.unknown if related else ("0", *MISSING)
        if self.parameters.pedigree:
            id_columns += [name for role in ("sire", "dam") for name in USUAL_NAMES[role][:12]]
        with journal.phase("reading the records"):
            records = Records(self.parameters, id_columns, unknown, lambda animals: self.pedigree.dams_of(animals))
            for group in self._groups:
                if group.relationship.kind != "identity" and not group.relationship.uses_pedigree:
                    given = group.relationship
                    source = given.matrix or given.inverse or given.factor or self.genomic.source
                    for term in (part for own in group.terms for part in own.parts):
                        records.leave_out_strangers(term, self.relationship(given).ids, source)
            records.used()
        return records

    @cached_property
    def population(self) -> Population:
        pedigree, named, levels = self.pedigree, {}, {}
        for group in self._groups:
            for term in (part for own in group.terms for part in own.parts if group.relationship.uses_pedigree):
                if term.classes not in named:
                    named[term.classes] = self.records.classes(term).take(self.records.used())
                    levels[term.classes] = lookup(named[term.classes], pedigree.ids)
                    self.records.require_matches(term, levels[term.classes], pedigree.ids, pedigree.path)
        if self.uses_single_step:
            named[()], levels[()] = self.genomic.ids, self._find_genotyped(pedigree)
        pedigree = self._admit_founders(pedigree, named, levels)
        assert self.parameters.pedigree
        if declared := max(
            (term.levels or 0 for g in self._groups if g.relationship.uses_pedigree for term in g.terms), default=0
        ):
            codes = counting(declared)
            idle = codes.filter(lookup(codes, pedigree.ids) < 0)
            for level in levels.values():
                level[level >= pedigree.size] += len(idle)
            pedigree = pedigree.with_founders(idle)
        if (depth := self.parameters.pedigree.depth) is not None and levels:
            animals = np.concatenate(list(levels.values()))
            whole, (pedigree, number) = pedigree, pedigree.behind(animals[animals < pedigree.size], depth)
            levels = {key: number[level] for key, level in levels.items()}
            journal.note(f"{pedigree.path}: pedigree.depth keeps {pedigree.size:,} of {whole.size:,} animals")
        return Population(pedigree, levels, levels.pop((), np.empty(0, np.int32)))

    def _find_genotyped(self, pedigree: Pedigree) -> Array:
        ids, source = self.genomic.ids, self.genomic.source
        level = lookup(ids, pedigree.ids)
        if pedigree.size and (level < 0).all():
            raise InputError(
                f"{source}: no genotyped ID ({some(ids, 3)}) is in {pedigree.path} ({some(pedigree.ids, 3)}). "
                "IDs are compared as text: check for prefixes and leading zeros."
                f"{likely_cause(ids, pedigree.ids)}"
            )
        if (level >= pedigree.size).any():
            raise InputError(
                f"{source}: {ids[int(level.argmax())]} is genotyped, but pedigree.groups makes it a group. Change one."
            )
        return level

    def _admit_founders(
        self, pedigree: Pedigree, named: dict[tuple[str, ...], Text], levels: dict[tuple[str, ...], Array]
    ) -> Pedigree:
        """Add the named animals that the pedigree lacks, and enter their numbers in ``levels``."""
        strangers = {key: encode(named[key].filter(levels[key] < 0).drop_null())[0] for key in named}
        if not any(map(len, strangers.values())):
            return pedigree
        new = encode(pa.concat_arrays(list(strangers.values())))[0]
        for key, level in levels.items():
            level[level >= pedigree.size] += len(new)
            lacking = np.flatnonzero(level < 0)
            found = lookup(named[key].take(lacking), new)
            level[lacking[found >= 0]] = pedigree.size + found[found >= 0]
            if len(strangers[key]) and pedigree.size:
                origin = f"column {':'.join(key)} of {self.records.table.path}" if key else self.genomic.source
                journal.warn(
                    f"{pedigree.path} lacks {counted(len(strangers[key]), 'animal')} of {origin}, "
                    "now added with unknown parents: "
                    f"{some(strangers[key])}.{likely_cause(strangers[key], pedigree.ids)}"
                )
        return pedigree.with_founders(new)

    @cached_property
    def additive(self) -> Additive:
        assert self.parameters.pedigree
        pedigree = self.population.pedigree
        return Additive(
            pedigree.ids, AMatrix.of(pedigree, self.parameters.pedigree.inbreeding, self.parameters.pedigree.rounded)
        )

    @cached_property
    def single_step(self) -> SingleStep:
        additive, settings, genotyped = self.additive, self.genotype_settings, self.population.genotyped
        a22 = theirs = A22(additive.a, genotyped)
        assert self.parameters.pedigree
        if settings.a22_inbreeding and not self.parameters.pedigree.inbreeding:
            inbred = A22(AMatrix.of(replace(self.population.pedigree, notes={})), genotyped)
            theirs = a22 if np.array_equal(inbred.a.variance, a22.a.variance) else inbred
        blended = Blended(self.genomic, theirs, settings)
        blended.check_agreement()
        blended.check_definite()
        g: Dense = self._apy(blended) or blended
        if (settings.tau, settings.omega) != (1, 1) or theirs is not a22:
            g = rescaled(g, a22, theirs, settings)
        return SingleStep(additive.ids, additive.a, genotyped, a22, blended, g)

    @cached_property
    def plain(self) -> Dense:
        """The G of the relationship ``genomic``."""
        if self.genotype_settings.blend_genomic:
            levels: dict[tuple[str, ...], Array] = {(): self._find_genotyped(self.pedigree)}
            pedigree = self._admit_founders(self.pedigree, {(): self.genomic.ids}, levels)
            g = Blended(self.genomic, A22(AMatrix.of(pedigree), levels[()]), self.genotype_settings)
            return self._apy(g) or g
        return self._apy(self.genomic) or self.genomic

    def _apy(self, g: Dense) -> Apy | None:
        settings = self.genotype_settings.apy
        return Apy(g, self.genomic, settings, self.parameters.results / "apy.npz") if settings else None

    def relationship(self, given: schema.Relationship) -> Relationship:
        """Any but the identity, whose levels come from the records."""
        if given.kind:
            return getattr(self, {"pedigree": "additive", "genomic": "plain"}.get(given.kind, given.kind))
        if given not in self._given:
            with journal.phase("reading matrices"):
                self._given[given] = _read_relationship(given)
        return self._given[given]


def _read_relationship(given: schema.Relationship) -> Relationship:
    if given.factor:
        return Factored(*read_factor(given.factor))
    if given.inverse:
        return Inverse(read_matrix(given.inverse), given.inverse)
    assert given.matrix
    return Given(read_matrix(given.matrix), given.matrix)
