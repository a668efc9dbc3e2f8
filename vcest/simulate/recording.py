"""What is recorded on the animals of a scheme, and the model that fits it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vcest.io.tables.text import Text, text
from vcest.runtime.arrays import Array, Floats, Indices, Mask
from vcest.simulate.scheme import Scheme

Columns = dict[str, Array | Text]

FIRST_YEAR = 2001


@dataclass(frozen=True)
class Generation:
    """The animals that are born in one year."""

    number: int
    animals: Indices
    parent: Indices  # animals by sire and dam; for a founder, -1 less its breed
    parent_breed: Indices
    heterosis: Floats  # the chance that an animal's two alleles come from two breeds
    upg: Indices  # a founder's unknown-parent group
    male: Mask
    herd: Indices
    breeding_values: Floats  # animals by components
    dam_values: Floats  # likewise, with zeros for founders

    @property
    def year(self) -> Indices:
        return np.full(len(self.animals), FIRST_YEAR + self.number)

    @property
    def sex(self) -> Text:
        return text("FM").take(self.male.astype(np.int8))


class Recording(ABC):
    """``genetic`` is G0 within a breed of founders. Its rows are the ``components``, which name truth.txt's columns."""

    components: Sequence[str]
    genetic: Floats
    phenotypic_sd: Floats  # of each trait
    litter_size = 1
    has_metafounders = False

    def __init__(self, scheme: Scheme, rng: np.random.Generator) -> None:
        self.scheme = scheme
        self.rng = rng

    @abstractmethod
    def records(self, born: Generation, herd_effects: Floats) -> tuple[Columns, Floats]:
        """The columns of records.txt, and the merit on which each animal is selected.

        ``herd_effects`` is herds by traits. The columns sire and dam are the true ones; the unknown are hidden later.
        """

    @abstractmethod
    def model(self) -> dict[str, Any]:
        """The keys traits, fixed, random and residual. The group ``genetic`` still lacks its relationship."""

    def noise(self, covariance: Floats, *shape: int) -> Floats:
        """Normal vectors along a last axis."""
        return self.rng.normal(size=(*shape, len(covariance))) @ np.linalg.cholesky(covariance).T
