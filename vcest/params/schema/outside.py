"""The section about outside information."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from vcest.params.schema.data import TableFile
from vcest.params.schema.section import File


class Outside(TableFile):
    """Outside information on animals: for a trait or an index, the columns of a value and of its weight or EDC."""

    file: File
    """A table with a row for each animal."""
    id: str | None = None
    """Its column of IDs."""
    values: dict[str, str] = {}
    """A mapping from trait or index to the column of its values."""
    weights: dict[str, str] = {}
    """Likewise, for their weights in records."""
    edc: dict[str, str] = {}
    """Or for their effective daughter contributions."""
    heritability: dict[str, Annotated[float, Field(gt=0, le=1)]] = {}
    """A mapping from trait or index to the heritability that its EDC were computed with."""
    mean: bool = True
    """False if the values need no mean of their own."""

    @model_validator(mode="after")
    def _in_pairs(self) -> Self:
        for name in self.weights.keys() & self.edc.keys():
            raise ValueError(f"{name} has a column under both weights and edc. Remove one.")
        for name in self.values.keys() ^ (self.weights.keys() | self.edc.keys()):
            raise ValueError(f"{name} needs a column under both values and weights, or under values and edc.")
        for name in self.edc.keys() ^ self.heritability.keys():
            raise ValueError(f"{name} needs both a column under edc, and the heritability that it was computed with.")
        return self
