"""The sections about the pedigree and its base populations."""

from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from vcest.params.schema.data import TableFile
from vcest.params.schema.section import File, MisplacedError, Names, Positive, Section


class ParentGroups(Section):
    """Unknown-parent groups (UPG): IDs that stand as parents, or made from a column of the progeny's line."""

    short_for = "ids"
    ids: Names = ()
    prefix: str | None = None
    unlisted: bool = False
    by: Annotated[Names, Field(max_length=2)] = ()
    cuts: tuple[FiniteFloat, ...] = ()
    default: str | None = None
    random: Positive | None = None
    single_step: Literal["h", "a"] = "h"

    @property
    def are_defined(self) -> bool:
        return bool(self.ids or self.prefix or self.unlisted or self.by)

    @model_validator(mode="after")
    def _defined(self) -> Self:
        if (self.random or self.default or self.single_step == "a") and not self.are_defined:
            raise ValueError("say which parents are groups, with ids, prefix, unlisted or by.")
        return self


class Metafounders(Section):
    """Metafounders, named as groups are. Without a file that holds their Gamma, it is estimated from the genotypes."""

    short_for = "file"
    file: File | None = None
    ids: Names = ()
    prefix: str | None = None
    by: Annotated[Names, Field(max_length=2)] = ()
    cuts: tuple[FiniteFloat, ...] = ()
    default: str | None = None

    @property
    def as_groups(self) -> ParentGroups:
        return ParentGroups(ids=self.ids, prefix=self.prefix, by=self.by, cuts=self.cuts)

    @model_validator(mode="after")
    def _defined(self) -> Self:
        if not self.file and not self.as_groups.are_defined:
            raise ValueError("give a file with Gamma, or name the metafounders with ids, prefix or by.")
        return self


class PedigreeFile(TableFile):
    """The pedigree: its columns, its base population, and how inbreeding enters A inverse."""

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
    phantom_dams: bool | Literal["recorded"] = False
    repeated: Literal["refuse", "first"] = "refuse"
    highest_code: Annotated[int, Field(ge=1)] | None = None
    inbreeding: bool = True
    inbreeding_file: File | None = None
    inbreeding_code: str | None = None
    parent_code: str | None = None
    rounded: bool = False
    depth: Annotated[int, Field(ge=0)] | None = None
    keep_unrecorded: bool = False
    groups: ParentGroups = Field(default_factory=ParentGroups)
    metafounders: Metafounders | None = None

    @model_validator(mode="after")
    def _one_base(self) -> Self:
        self.only_one("file", "founders")
        has_groups = self.groups != ParentGroups()
        overrides_inbreeding = self.inbreeding_file or self.inbreeding_code or self.parent_code or self.rounded
        if self.metafounders and (has_groups or not self.inbreeding or overrides_inbreeding):
            raise MisplacedError(
                "metafounders take the place of groups, and need inbreeding. Remove the other key.", "metafounders"
            )
        return self
