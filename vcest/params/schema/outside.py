"""The section about outside information."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from vcest.params.schema.data import TableFile
from vcest.params.schema.section import File


class Outside(TableFile):
    """Outside information on animals: for a trait or an index, the columns of a value and of its weight or EDC."""

    file: File
    id: str | None = None
    values: dict[str, str] = {}
    weights: dict[str, str] = {}
    edc: dict[str, str] = {}
    heritability: dict[str, Annotated[float, Field(gt=0, le=1)]] = {}
    mean: bool = True

    @model_validator(mode="after")
    def _in_pairs(self) -> Self:
        for name in self.weights.keys() & self.edc.keys():
            raise ValueError(f"{name} has a column under both weights and edc. Remove one.")
        for name in self.values.keys() ^ (self.weights.keys() | self.edc.keys()):
            raise ValueError(f"{name} needs a column under both values and weights, or under values and edc.")
        for name in self.edc.keys() ^ self.heritability.keys():
            raise ValueError(f"{name} needs both a column under edc, and the heritability that it was computed with.")
        return self
