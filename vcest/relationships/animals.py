"""What a relationship knows of its animals: their pedigree, genotypes, markers and base populations.

Most of the program needs only K. The methods that are particular to animals take their parts from here.
"""

from dataclasses import dataclass

import numpy as np

from vcest.pedigree.a_matrix import AMatrix
from vcest.relationships.additive import Additive
from vcest.relationships.apy.matrix import Apy
from vcest.relationships.base import Relationship
from vcest.relationships.genomic import Genomic
from vcest.relationships.single_step.blended import Blended
from vcest.relationships.single_step.genotyped import GenotypedPart
from vcest.relationships.single_step.matrix import SingleStep
from vcest.relationships.single_step.rescaled import FromG, apy_in
from vcest.runtime.arrays import Floats, Indices


@dataclass(frozen=True)
class MarkerPart:
    """The markers' share of a relationship: its G is ``slope`` Z Z', plus whatever else is blended in."""

    genomic: Genomic
    slope: float = 1.0
    constant: float = 0.0  # in every entry
    blend: float = 0.0  # of A22


@dataclass(frozen=True)
class Animals:
    """The parts of the relationship ``k``. Each is None where it has no such part.

    A base population is an unknown-parent group (UPG) or a metafounder. The UPG's effects g are part of the animals'
    solutions u, so that K describes u - Qg. They are K's ``extra_levels``.
    """

    k: Relationship

    @property
    def pedigree(self) -> AMatrix | None:
        return self.k.pedigree if isinstance(self.k, Additive) else None

    @property
    def genotyped(self) -> GenotypedPart | None:
        """Of single-step."""
        return self.k.genotyped if isinstance(self.k, SingleStep) else None

    @property
    def markers(self) -> MarkerPart | None:
        return _marker_part(self.genotyped.g if self.genotyped else self.k)

    @property
    def apy(self) -> Apy | None:
        return apy_in(self.genotyped.g if self.genotyped else self.k)

    @property
    def has_marker_form(self) -> bool:
        """Whether K's ``operator`` can have marker effects among its unknowns."""
        return isinstance(self.k, Genomic | SingleStep) and self.k.has_marker_form

    def without_genotypes(self) -> Relationship:
        """A in the place of H; any other K as it is."""
        return Additive(self.k.ids, self.genotyped.a) if self.genotyped else self.k

    @property
    def fixed_groups(self) -> int:
        """The number of UPG that are fixed effects, with no variance and perhaps not estimable."""
        return 0 if self.group_variance else self.k.extra_levels

    @property
    def group_variance(self) -> float:
        """That of random UPG, which the inverse of K then covers too; else 0."""
        return self.pedigree.upg_variance if self.pedigree and self.pedigree.has_random_upg else 0.0

    @property
    def base_populations(self) -> Indices:
        """Their levels."""
        return self.pedigree.base_populations if self.pedigree else np.empty(0, np.int64)

    def q_times(self, g: Floats) -> Floats:
        """Q g: what the base populations' effects g add to every level, the extra ones included."""
        return self.pedigree.q_times(g) if self.pedigree else np.zeros((self.k.size, g.shape[1]))

    def qt_times(self, v: Floats) -> Floats:
        """Q'V, the transpose of ``q_times``."""
        return self.pedigree.qt_times(v) if self.pedigree else v[:0]


def _marker_part(g: Relationship) -> MarkerPart | None:
    if isinstance(g, Apy | FromG):
        return _marker_part(g.g)
    if isinstance(g, Blended) and isinstance(g.genomic, Genomic):
        return MarkerPart(g.genomic, g.slope, g.constant, g.blend)
    return MarkerPart(g) if isinstance(g, Genomic) and not g.z.dominance else None
