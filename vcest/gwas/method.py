"""What a method of testing the markers delivers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcest.runtime.arrays import Floats, Indices, Mask

_UNINFORMATIVE = 1e-8  # of the markers' median information


@dataclass(frozen=True)
class Statistics:
    """For some markers, which are given by their places among the used ones."""

    markers: Indices
    scores: Floats  # markers by traits
    information: Floats  # (markers, traits, traits)
    is_exact: Mask
    check: pd.DataFrame | None = None  # of sampled values against exact ones

    def estimates(self) -> tuple[Floats, Floats]:
        """The GLS effects and their standard errors, as markers by traits. NaN where there is no information."""
        own = np.einsum("maa->ma", self.information)
        typical = [np.median(values[values > 1e-6 * values.max()]) if values.max() > 0 else 1 for values in own.T]
        is_informed = own > _UNINFORMATIVE * np.array(typical)
        scale = np.where(is_informed, own, np.inf) ** -0.5
        correlations = self.information * scale[:, :, None] * scale[:, None, :]
        np.einsum("maa->ma", correlations)[:] = 1 + 1e-12
        inverses = np.linalg.inv(correlations)
        effects = scale * np.einsum("mab,mb->ma", inverses, scale * self.scores)
        errors = scale * np.sqrt(np.abs(np.einsum("maa->ma", inverses)))
        return np.where(is_informed, effects, np.nan), np.where(is_informed, errors, np.nan)


class AssociationMethod(ABC):
    @abstractmethod
    def run(self, roots: list[Floats], markers: Indices) -> Statistics:
        """At the roots of the model's matrices."""
