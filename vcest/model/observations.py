"""The observed values of the traits."""

from dataclasses import dataclass
from functools import cached_property

from vcest.runtime.arrays import Floats, Mask


@dataclass(frozen=True)
class Observations:
    """Both arrays are records by traits. ``y`` is 0 where a trait is not observed."""

    y: Floats
    observed: Mask

    @cached_property
    def count(self) -> int:
        return int(self.observed.sum())

    def of(self, trait: int) -> Floats:
        """One trait's observations."""
        return self.y[self.observed[:, trait], trait]
