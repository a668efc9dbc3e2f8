"""The section about outside information."""

from typing import Self

from pydantic import model_validator

from vcest.params.schema.data import TableFile
from vcest.params.schema.section import File


class Outside(TableFile):
    """Outside information on animals: for a trait or an index, the columns of a value and of its weight."""

    file: File
    id: str | None = None
    values: dict[str, str] = {}
    weights: dict[str, str] = {}
    mean: bool = True

    @model_validator(mode="after")
    def _in_pairs(self) -> Self:
        for name in self.values.keys() ^ self.weights.keys():
            raise ValueError(f"{name} needs a column under both values and weights.")
        return self
