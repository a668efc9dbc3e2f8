"""The sections about the genotypes."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, FiniteFloat, ValidationInfo, field_validator, model_validator

from vcest.params.schema.roles import Role
from vcest.params.schema.section import File, MisplacedError, Names, Positive, Section, Seed, Share, as_list, locate


def _keyword_or_file(value: Any, keyword: str, info: ValidationInfo) -> Any:
    """Any text but the keyword names a file. A value of another type is left for pydantic to refuse."""
    if isinstance(value, str | Path) and value != keyword:
        return locate(Path(value), info)
    return value


def _frequency_or_file(value: Any, info: ValidationInfo) -> Any:
    try:
        frequency = float(value)
    except (TypeError, ValueError):
        return _keyword_or_file(value, "observed", info)
    if not 0 < frequency < 1:
        raise ValueError(f"a frequency lies between 0 and 1, and {value} does not.")
    return frequency


def _count_or_file(value: Any, info: ValidationInfo) -> Any:
    if not str(value).removeprefix("-").isdecimal():
        return _keyword_or_file(value, "auto", info)
    if int(value) < 1:
        raise ValueError("a core needs at least one animal.")
    return int(value)


class ApySettings(Section):
    """The core of the algorithm for proven and young (APY): a count, ``auto``, or a file of IDs."""

    short_for = "core"
    core: Annotated[Literal["auto"] | int | Path, BeforeValidator(_count_or_file)]
    seed: Seed = 1
    flag_column: Annotated[int, Field(ge=2)] | None = None
    id_column: Annotated[int, Field(ge=1)] = 1


Frequencies = Annotated[Literal["observed"] | float | Path, BeforeValidator(_frequency_or_file)]


class Genotypes(Section):
    """The genotypes: their file, their quality control, and how G is made from them and blended with A22."""

    short_for = "file"
    file: File | None = None
    matrix: File | None = None
    matrix_of: Literal["G", "Ginv", "GimA22i"] | None = None
    agrees_with: Annotated[File | None, Role.WHAT_IS_WRITTEN] = None  # a saved G or G^-1, which the markers must give
    min_maf: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    min_call_rate: Share = 0.9
    max_conflicts: Share = 0.01
    conflicts: Literal["unlink", "report"] = "unlink"
    min_correlation: Annotated[Annotated[float, Field(ge=-1, le=1)] | None, Role.WHAT_IS_WRITTEN] = None
    max_duplicate_difference: Share = 0.01
    remove: Annotated[tuple[Literal["conflicts", "duplicates"], ...], BeforeValidator(as_list)] = ()
    check_duplicates: bool = True
    sex_chromosomes: Names = ()
    exclude_chromosomes: Names = ()
    keep_monomorphic: bool = False
    as_pregs: bool = False
    ids: File | None = None
    map: File | None = None
    coding: Literal["auto", "dosages", "centred", "allele_pairs", "ab", "top", "forward", "plus", "design"] = "auto"
    sample_column: str | None = None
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
    apy: Annotated[ApySettings | None, Role.VARIANT_OF_G] = None

    @property
    def g_weight(self) -> float:
        """The weight of G in the blend alpha G + w A22."""
        return 1 - self.blend if self.alpha is None else self.alpha

    @property
    def least_animal_call_rate(self) -> float:
        return self.min_call_rate if self.min_animal_call_rate is None else self.min_animal_call_rate

    @classmethod
    def expand(cls, written: Any) -> Any:
        """preGSf90 leaves the pedigree as it is."""
        written = super().expand(written)
        if isinstance(written, dict) and written.get("as_pregs") is True and written.get("conflicts") is None:
            return written | {"conflicts": "report"}
        return written

    @field_validator("file", mode="before")
    @classmethod
    def _one_file(cls, written: Any) -> Any:
        if isinstance(written, list | tuple):
            raise ValueError(
                "give one file, not a list. Merge the files first, as 'plink --merge-list' does, and impute the "
                "markers that the smaller chips lack."
            )
        return written

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("file", "matrix")
        if self.matrix_of and not (self.matrix and self.ids):
            raise MisplacedError("this needs the keys matrix, and ids to name its rows.", "matrix_of")
        if "duplicates" in self.remove and not self.check_duplicates:
            raise MisplacedError("duplicates cannot be removed while check_duplicates is false. Change one.", "remove")
        return self
