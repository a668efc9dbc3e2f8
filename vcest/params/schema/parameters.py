"""The whole file, and the checks that span its sections."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, FiniteFloat, model_validator

from vcest.params.schema.inputs import Data, Genotypes, PedigreeFile
from vcest.params.schema.methods import Base, Blup, Blupf90, Reliability, Reml, Scan, Validation
from vcest.params.schema.section import File, MisplacedError, Names, Section
from vcest.params.schema.settings import stable_value
from vcest.params.schema.terms import RandomGroup, Residual, Structure, Term, Terms
from vcest.runtime.errors import suggestion

MOST_TRAITS = 60


class Parameters(Section):
    data: Data | None = None
    pedigree: PedigreeFile | None = None
    genotypes: Genotypes | None = None
    traits: Annotated[Names, Field(max_length=MOST_TRAITS)] = ()
    trait_columns: dict[str, str] = {}
    mean: bool = True
    fixed: Terms = ()
    random: dict[str, RandomGroup] = {}
    residual: Residual = Field(default_factory=Residual)
    base: Base | None = None
    validation: Validation = Field(default_factory=Validation, alias="validate")
    index: dict[str, FiniteFloat] = {}
    variances: File | None = None
    out: File | None = None
    reml: Reml = Field(default_factory=Reml)
    blup: Blup = Field(default_factory=Blup)
    reliability: Reliability = Field(default_factory=Reliability)
    scan: Scan = Field(default_factory=lambda: Scan.model_validate({}))
    blupf90: Blupf90 = Field(default_factory=Blupf90)

    # Where the keys were written, so that faults found later can name the file and line.
    _file: Path | None = None
    _places: dict[str, str] = {}
    _warnings: list[str] = []
    _written: dict[str, Any] = {}

    @classmethod
    def expand(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("traits"), dict):
            return {**given, "traits": list(given["traits"]), "trait_columns": given["traits"]}
        return given

    @property
    def terms(self) -> list[Term]:
        """Fixed and random, with those that are added to them."""
        own = (*self.fixed, *(term for group in self.random.values() for term in group.terms))
        return [part for term in own for part in term.parts]

    @property
    def random_terms(self) -> list[Term]:
        """The terms of all random groups, with those that are added to them."""
        return [part for group in self.random.values() for term in group.terms for part in term.parts]

    @property
    def also_read(self) -> tuple[str, ...]:
        """Columns of the data beside the model's."""
        return (*self.scan.classes, *filter(None, [self.validation.column, self.base.column if self.base else None]))

    def paths(self) -> list[Path]:
        """The files that the keys name."""

        def within(value: Any) -> list[Path]:
            inner = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else ()
            return [value] if isinstance(value, Path) else [path for item in inner for path in within(item)]

        return within(self.model_dump(exclude={"out"}))

    @property
    def warnings(self) -> list[str]:
        """From reading the file."""
        return self._warnings

    @property
    def written(self) -> dict[str, Any]:
        """The keys as they were read, before defaults."""
        return self._written

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _distinct(self.traits, "trait", "Name each trait once.", "traits")
        self._check_terms(self.fixed, "fixed")
        for name, group in self.random.items():
            if name in ("fixed", "residual"):
                raise MisplacedError("the results use this name themselves. Rename the group.", "random", name)
            self._check_terms(group.terms, "random", name, "terms")
            self._check_sources(group, "random", name)
        return self

    def _check_terms(self, terms: tuple[Term, ...], *keys: str) -> None:
        for number, term in enumerate(terms):
            for trait in term.traits:
                if trait not in self.traits:
                    message = f"'{trait}' is not among the traits. {suggestion(trait, self.traits)}"
                    raise MisplacedError(message, *keys, number, "traits")
        named = [f"{label} for {trait}" for term in terms for label, trait in self.components(term)]
        _distinct(named, "term", "Remove one, or give it its own 'name'.", *keys)

    def _check_sources(self, group: RandomGroup, *keys: str) -> None:
        relationship = group.relationship
        for needed, key in ((relationship.uses_pedigree, "pedigree"), (relationship.uses_genotypes, "genotypes")):
            if needed and getattr(self, key) is None:
                message = f"'{relationship.kind}' needs a file. Add '{key}: FILE' at the top level."
                raise MisplacedError(message, *keys, "relationship")
        if relationship.kind == "dominance" and self.genotypes and not self.genotypes.file:
            raise MisplacedError("dominance needs the calls, not a ready G. Set genotypes.file.", *keys, "relationship")
        for number, term in enumerate(group.terms):
            if relationship.kind != "identity" and not term.classes:
                raise MisplacedError("this term needs a class: the column of the IDs.", *keys, "terms", number)

    def components(self, term: Term) -> list[tuple[str, str]]:
        """A term's (coefficient, trait) pairs, in the order of a covariance matrix's rows."""
        traits = [trait for trait in self.traits if trait in (term.traits or self.traits)]
        return [(label, trait) for label in term.labels for trait in traits]

    def for_trait(self, trait: str) -> "Parameters":
        """The model of one trait alone, with its own part of the given (co)variances."""

        def own(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(
                term.model_copy(update={"traits": ()}) for term in terms if trait in (term.traits or self.traits)
            )

        def part(matrix: Any, traits: Sequence[str]) -> Any:
            rows = [row for row, name in enumerate(traits) if name == trait]
            fits = matrix and all(len(row) == len(traits) for row in (matrix, *matrix))
            return tuple(tuple(matrix[i][j] for j in rows) for i in rows) if fits else matrix

        random, full = {}, {"structure": Structure()}
        for name, group in self.random.items():
            traits = [name for term in group.terms for _, name in self.components(term)]
            if trait in traits:
                changes = {"terms": own(group.terms), "covariance": part(group.covariance, traits)}
                random[name] = group.model_copy(update=changes | (full if group.structure.rank else {}))
        by_level = self.residual.covariance_by_level
        residual = full | {"covariance": part(self.residual.covariance, self.traits)}
        residual["covariance_by_level"] = by_level and {
            level: part(matrix, self.traits) for level, matrix in by_level.items()
        }
        changes = {"traits": (trait,), "fixed": own(self.fixed), "random": random, "index": {}, "base": None}
        changes["reliability"] = Reliability()
        return self.model_copy(update=changes | {"residual": self.residual.model_copy(update=residual)})

    def model_settings(self) -> dict[str, Any]:
        """The keys that define the model, as against how it is solved or reported."""
        keys = ("data", "pedigree", "genotypes", "traits", "trait_columns", "mean", "fixed", "random", "residual")
        return {key: stable_value(getattr(self, key)) for key in keys}

    @property
    def file(self) -> Path | None:
        return self._file

    @property
    def results(self) -> Path:
        """The folder for the results."""
        return self.out or (self._file.parent if self._file else Path()) / "results"

    def where(self, key: str) -> str:
        """The start of a message about a dotted key: its file and line, and the key."""
        return locate_key(key, self._places, self._file)


def locate_key(key: str, places: dict[str, str], file: Path | None) -> str:
    parts = key.split(".")
    found = (places.get(".".join(parts[:end])) for end in range(len(parts), 0, -1))
    place = next(filter(None, found), str(file or "parameters"))
    return f"{place}: {key}" if key else place


def _distinct(names: Any, noun: str, remedy: str, *keys: str) -> None:
    for number, name in enumerate(names):
        if name in names[:number]:
            raise MisplacedError(f"the {noun} {name} appears twice. {remedy}", *keys)
