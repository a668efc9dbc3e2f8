"""What all sections share: unknown keys refused, short forms expanded, and the types of values."""

from pathlib import Path
from typing import Annotated, Any, ClassVar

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


class MisplacedError(ValueError):
    """A fault that a section finds in one of its keys."""

    def __init__(self, message: str, *keys: str | int) -> None:
        super().__init__(message)
        self.keys = keys


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


def _as_matrix(value: Any) -> Any:
    return [as_list(row) for row in as_list(value)]


def locate(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


File = Annotated[Path, AfterValidator(locate)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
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
