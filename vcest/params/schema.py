"""The keys of the parameter file, as frozen objects. Short forms are expanded as they are read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationInfo,
    model_validator,
)

from vcest.runtime.errors import suggestion

MOST_TRAITS = 60


class MisplacedError(ValueError):
    """A fault that a section finds in one of its keys."""

    def __init__(self, message: str, *keys: str | int) -> None:
        super().__init__(message)
        self.keys = keys


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


def _as_matrix(value: Any) -> Any:
    return [_as_list(row) for row in _as_list(value)]


def _locate(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


def _number_or_file(value: Any, info: ValidationInfo) -> Any:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value if value == "observed" or not isinstance(value, str | Path) else _locate(Path(value), info)
    if not 0 < number < 1:
        raise ValueError(f"a frequency lies between 0 and 1, and {value} does not.")
    return number


File = Annotated[Path, AfterValidator(_locate)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Matrix = Annotated[tuple[tuple[FiniteFloat, ...], ...], BeforeValidator(_as_matrix)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True, defer_build=True)
    short_for: ClassVar[str | None] = None  # the key that a bare value stands for

    @classmethod
    def expand(cls, given: Any) -> Any:
        return {cls.short_for: given} if cls.short_for and not isinstance(given, dict | cls) else given

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        given = cls.expand(given)
        if not isinstance(given, dict):
            return given
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given:
            if key not in known:
                raise MisplacedError(f"unknown key '{key}'. {suggestion(str(key), known)}", key)
        return {key: value for key, value in given.items() if value is not None}

    def only_one(self, *keys: str) -> None:
        if sum(bool(getattr(self, key)) for key in keys) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}.")


class TableFile(Section):
    short_for = "file"
    columns: Names = ()
    header: bool | None = None
    skip: Annotated[int, Field(ge=0)] = 0


class DerivedColumn(Section):
    join: Names = ()
    dam_of: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("join", "dam_of")
        return self


class Data(TableFile):
    file: File
    missing: Names = ()
    missing_traits: Names = ()
    missing_levels: Names | None = None
    derived: dict[str, DerivedColumn] = {}
    decimal: Literal[".", ","] | None = None
    weight: str | None = None


class ParentGroups(Section):
    short_for = "ids"
    ids: Names = ()
    prefix: str | None = None
    unlisted: bool = False
    by: Annotated[Names, Field(max_length=2)] = ()
    cuts: tuple[FiniteFloat, ...] = ()


class PedigreeFile(TableFile):
    file: File | None = None
    founders: bool = False
    unknown: Names | None = None
    animal: str | None = None
    sire: str | None = None
    dam: str | None = None
    nurse: str | None = None
    birth: str | None = None
    sex: str | None = None
    sire_model: bool = False
    phantom_dams: bool = False
    inbreeding: bool = True
    inbreeding_file: File | None = None
    inbreeding_code: str | None = None
    parent_code: str | None = None
    rounded: bool = False
    depth: Annotated[int, Field(ge=0)] | None = None
    groups: ParentGroups = Field(default_factory=ParentGroups)
    metafounders: File | None = None

    @model_validator(mode="after")
    def _one_base(self) -> Self:
        self.only_one("file", "founders")
        given = self.inbreeding_file or self.inbreeding_code or self.parent_code or self.rounded
        if self.metafounders and (self.groups != ParentGroups() or not self.inbreeding or given):
            raise MisplacedError(
                "metafounders take the place of groups, and need inbreeding. Remove the other key.", "metafounders"
            )
        return self


def _count_or_file(value: Any, info: ValidationInfo) -> Any:
    if not str(value).lstrip("-").isdecimal():
        return _locate(Path(value), info) if isinstance(value, str | Path) and value != "auto" else value
    if int(value) < 1:
        raise ValueError("a core needs at least one animal.")
    return int(value)


class Apy(Section):
    short_for = "core"
    core: Annotated[Literal["auto"] | int | Path, BeforeValidator(_count_or_file)]
    seed: Seed = 1
    flag_column: Annotated[int, Field(ge=2)] | None = None


Frequencies = Annotated[Literal["observed"] | float | Path, BeforeValidator(_number_or_file)]


class Genotypes(Section):
    short_for = "file"
    file: File | None = None
    matrix: File | None = None
    min_maf: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    min_call_rate: Share = 0.9
    max_conflicts: Share = 0.01
    max_duplicate_difference: Share = 0.01
    remove: Annotated[tuple[Literal["conflicts", "duplicates"], ...], BeforeValidator(_as_list)] = ()
    ids: File | None = None
    missing: Names = ()
    min_animal_call_rate: Share | None = None
    frequencies: Frequencies = "observed"
    scale_frequencies: Frequencies | None = None
    scale: Literal["expected", "trace"] = "expected"
    method: Literal["vanraden1", "vanraden2"] = "vanraden1"
    weights: File | None = None
    tune: Literal["means", "shift", "fst", "unit", "none"] = "means"
    blend: Share = 0.05
    tune_first: bool = True
    alpha: Annotated[float, Field(ge=0, le=10)] | None = None
    gamma: Share = 0.0
    delta: Share = 0.0
    tau: Positive = 1.0
    omega: FiniteFloat = 1.0
    a22_inbreeding: bool = False
    blend_genomic: bool = False
    apy: Apy | None = None

    @property
    def kept(self) -> float:
        """G's own weight in the blend."""
        return 1 - self.blend if self.alpha is None else self.alpha

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("file", "matrix")
        return self


class Term(Section):
    short_for = "class"
    classes: Names = Field((), alias="class")
    covariate: str | None = None
    polynomial: Annotated[int, Field(ge=1, le=20)] | None = None
    legendre: Annotated[int, Field(ge=0, le=20)] | None = None
    range: tuple[FiniteFloat, FiniteFloat] | None = None
    traits: Names = ()
    name: str | None = None
    numeric: bool = False
    none: Names = ()
    levels: Annotated[int, Field(ge=1, le=200_000_000)] | None = None
    plus: Annotated[tuple["Term", ...], BeforeValidator(_as_list)] = ()

    @property
    def parts(self) -> tuple["Term", ...]:
        """The term, and those added to it, which share its levels and its equations."""
        own = {key: getattr(self, key) for key in ("traits", "numeric", "none", "levels")}
        return self, *(term.model_copy(update=own) for term in self.plus)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.classes and not self.covariate:
            raise ValueError("a term needs a class, a covariate or both.")
        if any(
            term.plus or term.degrees or self.degrees or bool(term.classes) != bool(self.classes) for term in self.plus
        ):
            raise MisplacedError("added terms need a class if this one has one, and neither may have a basis.", "plus")
        if self.polynomial and self.legendre is not None:
            raise ValueError("give polynomial or legendre, not both.")
        if self.degrees and not self.covariate:
            raise ValueError("polynomial and legendre need a covariate. Add 'covariate: COLUMN'.")
        if self.range and self.legendre is None:
            raise MisplacedError("a range belongs to a legendre term. Remove it, or add 'legendre'.", "range")
        if self.range and self.range[0] >= self.range[1]:
            raise MisplacedError("write the range as [low, high], with low below high.", "range")
        return self

    @property
    def degrees(self) -> tuple[int, ...]:
        """Of the basis functions; empty for a term without a basis."""
        if self.legendre is not None:
            return tuple(range(self.legendre + 1))
        return tuple(range(1, (self.polynomial or 0) + 1))

    @property
    def title(self) -> str:
        return self.name or ":".join((*self.classes, *filter(None, [self.covariate])))

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each coefficient in the results."""
        return tuple(f"{self.title}[{degree}]" for degree in self.degrees) or (self.title,)


Terms = Annotated[tuple[Term, ...], BeforeValidator(_as_list)]


class Relationship(Section):
    short_for = "kind"
    kind: Literal["identity", "pedigree", "genomic", "single_step", "dominance"] | None = None
    matrix: File | None = None
    inverse: File | None = None
    factor: File | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("kind", "matrix", "inverse", "factor")
        return self

    @property
    def uses_pedigree(self) -> bool:
        return self.kind in ("pedigree", "single_step")

    @property
    def of_animals(self) -> bool:
        return self.uses_pedigree or self.uses_genotypes

    @property
    def uses_genotypes(self) -> bool:
        return self.kind in ("genomic", "single_step", "dominance")


class Structure(Section):
    short_for = "form"
    form: Literal["full", "diagonal"] = "full"
    rank: Count | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.rank and self.form == "diagonal":
            raise ValueError("a matrix is diagonal or of reduced rank, not both. Remove one.")
        return self


class Covariance(Section):
    covariance: Matrix | None = None
    structure: Structure = Field(default_factory=Structure)
    keep_zeros: bool = False
    estimate: bool = True


class RandomGroup(Covariance):
    terms: Annotated[Terms, Field(min_length=1)]
    relationship: Relationship = Field(default_factory=lambda: Relationship(kind="identity"))


class Residual(Covariance):
    short_for = "covariance"
    by: str | None = None
    covariance_by_level: dict[str, Matrix] | None = None

    @classmethod
    def expand(cls, given: Any) -> Any:
        given = super().expand(given)
        if isinstance(given, dict) and isinstance(given.get("covariance"), dict):
            if not given.get("by"):
                raise MisplacedError("a matrix for each level needs 'by: COLUMN' beside it.", "covariance")
            return {**given, "covariance": None, "covariance_by_level": given["covariance"]}
        return given


class Reml(Section):
    engine: Literal["auto", "sparse", "canonical", "spectral", "dense", "monte_carlo"] = "auto"
    samples: Annotated[int, Field(ge=2)] | None = None
    seed: Seed = 1
    scale: Literal["auto", "traits", "components"] = "auto"
    solver: Literal["direct", "pcg"] = "direct"
    derived: dict[str, str] = {}
    update: Literal["augmented", "standard", "em"] = "augmented"
    max_iterations: Count | None = None
    tolerance: Positive | None = None
    restarts: Annotated[int, Field(ge=0)] | None = None


class Blup(Section):
    solver: Literal["auto", "direct", "pcg"] = "auto"
    engine: Literal["auto", "sparse", "canonical", "spectral", "dense"] = "auto"
    single_step: Literal["auto", "regular", "extended", "iterative", "markers"] = "auto"
    max_iterations: Count = 10_000
    tolerance: Positive = 1e-4
    relaxation: Annotated[float, Field(gt=0, lt=2)] | None = None
    start: File | None = None
    marker_effects: bool = False
    window: Count = 20
    reweight: Annotated[int, Field(ge=0, le=20)] = 0

    @property
    def wants_markers(self) -> bool:
        return self.marker_effects or self.reweight > 0


class Reliability(Section):
    method: Literal["auto", "exact", "approximate"] = "auto"
    first_step: Literal["auto", "exact", "linear"] = "auto"
    pedigree_reliabilities: File | None = None
    sample: Annotated[int, Field(ge=0)] = 40
    draws: Count | None = None
    seed: Seed = 1
    at: dict[str, Annotated[tuple[FiniteFloat, ...], BeforeValidator(_as_list)]] = {}
    engine: Literal["auto", "sparse", "canonical", "dense"] = "auto"


class Scan(Section):
    positions: File | None = None
    window: Count | None = None
    step: Count | None = None
    classes: Names = Field((), alias="class")
    truncate: Annotated[float, Field(ge=0, lt=1)] = 0.0
    bootstrap: Annotated[int, Field(ge=0)] = 0
    seed: Seed = 1
    plot: bool = True


class Base(Section):
    short_for = "file"
    file: File | None = None
    column: str | None = None
    values: Names = ()
    range: tuple[FiniteFloat, FiniteFloat] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("file", "column")
        self.only_one("file", "values", "range")
        return self


class Validation(Section):
    column: str | None = None
    cut: str | None = None
    focal: File | None = None
    genotyped: bool = False
    seed: Seed = 1


class Blupf90(Section):
    layout: bool = False
    coded: bool = False
    standard_errors: bool = False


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
    def also_read(self) -> tuple[str, ...]:
        """Columns of the data beside the model's."""
        return (*self.scan.classes, *filter(None, [self.validation.column, self.base.column if self.base else None]))

    @property
    def has_marker_form(self) -> bool:
        """Whether a group's G can be applied straight from the markers."""
        chip, kinds = self.genotypes, {group.relationship.kind for group in self.random.values()}
        plain = (
            chip
            and chip.file
            and not (chip.apy or chip.gamma or chip.blend_genomic or chip.a22_inbreeding)
            and chip.tau == chip.omega == 1
        )
        return bool(plain and kinds & {"genomic", "single_step"})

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
        return self.model_dump(
            include={"data", "pedigree", "genotypes", "traits", "trait_columns", "mean", "fixed", "random", "residual"}
        )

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
