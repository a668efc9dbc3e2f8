"""The part of a random effect with a pedigree: A^-1, or H^-1 with G^-1 - A22^-1 among the genotyped animals."""

import numpy as np

from vcest.mme.blocks import RandomBlock
from vcest.mme.pcg.levels import invert_free, times_levels
from vcest.mme.pcg.parts import Part
from vcest.mme.pcg.workspace import Workspace
from vcest.model.design import flat
from vcest.pedigree.passes import pass_down
from vcest.pedigree.staged.numbering import StagedPedigree
from vcest.pedigree.staged.passes import Factor, Passes, absorb_progeny
from vcest.relationships.inverses import PedigreeInverse
from vcest.relationships.single_step.inverses import RegularInverse
from vcest.runtime.arrays import Floats, Indices, Mask, spans

HELD = 1e25
"""Times G0^-1: the information that holds a row, far beyond any other."""

_VECTORS_AT_ONCE = 8


class PedigreePart(Part):
    """The preconditioner is the pedigree's incomplete factor."""

    block: RandomBlock
    takes_companions = True

    def __init__(self, block: RandomBlock) -> None:
        assert isinstance(block.k_inverse, PedigreeInverse)
        self._a = block.k_inverse.a
        self._staged = block.k_inverse.staged_pedigree
        super().__init__(block, self._staged.row_of, self._staged.size)
        self.g0_inverse = block.g0_inverse
        self._upg = self.row_of[self._a.size :]
        self._metafounders = self.row_of[: self._a.metafounder_count]
        # The passes take the metafounders as independent.
        self._rest_of_gamma_inverse = np.linalg.inv(self._a.gamma) - np.diag(1 / self._a.gamma.diagonal())
        self.is_definite = block.k_inverse.is_definite
        self._free_populations: Indices = np.empty(0, np.int64)

    def _passes(self, pedigree: StagedPedigree, rank: int, space: Workspace) -> Passes:
        return space.kept((self, pedigree.size, rank), lambda: Passes(pedigree, rank, space.lanes))

    def multiply_prior(self, g0_inverse: Floats, x: Floats, product: Floats, space: Workspace) -> None:
        self._passes(self._staged, len(g0_inverse), space).multiply_inverse(g0_inverse, x, product)
        if len(self._metafounders):
            weighted = g0_inverse @ x[self._metafounders]
            product[self._metafounders] += np.tensordot(self._rest_of_gamma_inverse, weighted, 1)
        if self._a.has_random_upg:
            product[self._upg] += g0_inverse @ x[self._upg] / self._a.upg_variance

    def _note_free_populations(self, is_free: Mask) -> None:
        self._free_populations = np.flatnonzero(is_free[self._a.base_populations].all(1))
        self._held_animals = self.row_of[np.flatnonzero(~is_free[: self._a.size].all(1))]

    def prepare(self, information: Floats, is_free: Mask) -> None:
        self._note_free_populations(is_free)
        blocks = self.on_rows(information)
        blocks[self._held_animals] = HELD * self.g0_inverse
        absorb_progeny(self._staged, self._staged.precision, self.g0_inverse, blocks)
        on_upg = blocks[self._upg] + self.g0_inverse / self._a.upg_variance
        blocks[self._upg] = invert_free(on_upg, is_free[self._a.size :])
        blocks[self._held_animals] = 0
        self._factor = Factor(self.g0_inverse, blocks)

    def precondition(self, residual: Floats, on_levels: Floats, z: Floats, space: Workspace) -> None:
        self._passes(self._staged, self.block.rank, space).solve(self._factor, on_levels, z)

    def vectors(self, most: int) -> Floats:
        """The mean, the trend over the generations, and the base populations' shares Q."""
        animals = self.row_of[self._a.metafounder_count : self._a.size]
        runs = self._population_runs(most - 2)
        vectors = np.zeros((self.rows, 2 + runs.shape[1]), np.float32)
        vectors[animals, 0] = 1
        vectors[self.row_of[self._a.base_populations[self._free_populations]], 0] = 1
        generations = np.zeros((self.rows, 1))
        generations[animals] = 1
        pass_down(self._staged.parent, generations, 0.5)
        vectors[:, 1:2] = generations
        self._fill_with_shares(runs, vectors[:, 2:])
        vectors[self._held_animals] = 0
        return vectors

    def _population_runs(self, most: int) -> Floats:
        """Base populations by vectors: one for each that is free, or if too many, for each run of neighbours."""
        free = self._free_populations
        count = max(min(len(free), most), 0)
        runs = np.zeros((len(self._a.base_populations), count))
        if count:
            runs[free, np.arange(len(free)) * count // len(free)] = 1
        return runs

    def _fill_with_shares(self, runs: Floats, vectors: Floats) -> None:
        """Q times ``runs``."""
        for span in spans(runs.shape[1], _VECTORS_AT_ONCE):
            shares = np.zeros((self.level_rows, span.stop - span.start))
            shares[self.row_of[self._a.base_populations]] = runs[:, span]
            pass_down(self._staged.parent, shares, 0.5)
            vectors[: self.level_rows, span] = shares


class RegularPart(PedigreePart):
    """Single-step with H^-1. The preconditioner has the diagonal of G^-1 - A22^-1 as further information."""

    def __init__(self, block: RandomBlock) -> None:
        super().__init__(block)
        assert isinstance(block.k_inverse, RegularInverse)
        self._genotyped = block.k_inverse.genotyped
        self._difference = block.k_inverse.difference
        self._genotyped_rows = self.row_of[self._genotyped.levels]

    def multiply_prior(self, g0_inverse: Floats, x: Floats, product: Floats, space: Workspace) -> None:
        super().multiply_prior(g0_inverse, x, product, space)
        deviations = x[self._genotyped_rows]
        if len(self._upg):
            flat(deviations)[:] -= self._genotyped.q2_times(flat(x[self._upg]))
        genomic_part = self._difference.multiply(flat(times_levels(g0_inverse, deviations)))
        flat(product)[self._genotyped_rows] += genomic_part
        if len(self._upg):
            flat(product)[self._upg] -= self._genotyped.q2t_times(genomic_part)

    def prepare(self, information: Floats, is_free: Mask) -> None:
        diagonal = np.maximum(self._difference.rough_diagonal(), 0)
        information[self._genotyped.levels] += diagonal[:, None, None] * self.g0_inverse
        super().prepare(information, is_free)
