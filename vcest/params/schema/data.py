"""The sections about tables, and about the file of records."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from vcest.params.schema.section import File, Names, Section

_SEPARATOR_WORDS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}


def _separator_character(value: str) -> str:
    character = _SEPARATOR_WORDS.get(value, value)
    if len(character) != 1 or character not in ",;|:\t ":
        raise ValueError(f"'{value}' is no separator. Choose from: {', '.join(_SEPARATOR_WORDS)}, '|' and ':'.")
    return character


Separator = Annotated[str, AfterValidator(_separator_character)]


class TableFile(Section):
    """How a table is laid out, where its content leaves that in doubt."""

    short_for = "file"
    columns: Names = ()
    header: bool | None = None
    skip: Annotated[int, Field(ge=0)] = 0
    separator: Separator | None = None
    sheet: str | None = None


class DerivedColumn(Section):
    """A column that is made from others: their values joined, or the dam of each ID."""

    join: Names = ()
    dam_of: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.only_one("join", "dam_of")
        return self


class Data(TableFile):
    """The file of records: its codes for no value, its weights, and the columns derived from it."""

    file: File
    missing: Names = ()
    missing_traits: Names = ()
    missing_levels: Names | None = None
    derived: dict[str, DerivedColumn] = {}
    decimal: Literal[".", ","] | None = None
    weight: str | dict[str, str] | None = None

    @property
    def weight_columns(self) -> list[str]:
        if isinstance(self.weight, dict):
            return list(self.weight.values())
        return [self.weight] if self.weight else []
