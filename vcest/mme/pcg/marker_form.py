"""The part of single-step in the marker form. The remainder is the polygenic effect, with var(a) = w A22."""

import numpy as np

from vcest.mme.blocks import RandomBlock
from vcest.mme.pcg.single_step import RemainderSolver, SingleStepPart
from vcest.mme.pcg.workspace import Workspace
from vcest.model.design import flat
from vcest.pedigree.staged.passes import Factor, absorb_progeny
from vcest.relationships.single_step.inverses import MarkerInverse
from vcest.runtime.arrays import Floats


class MarkerFormPart(SingleStepPart):
    """The outer unknowns are the levels, with a in the place of u2, and then m."""

    def __init__(self, block: RandomBlock) -> None:
        k_inverse = block.k_inverse
        assert isinstance(k_inverse, MarkerInverse)
        self._blend, self._negative_constant = k_inverse.polygenic
        super().__init__(block, k_inverse.marker_effects, np.full(len(k_inverse.genotyped.levels), self._blend))

    def set_unknowns(self, outer: Floats, x: Floats) -> None:
        self.set_right_side(outer, x)
        flat(x[self._v_rows])[:] = self._markers.to_levels(flat(x[self._m_rows]))
        x[self._genotyped_rows] = self._genotyped_values(x, x[self._upg])

    def set_right_side(self, outer: Floats, right: Floats) -> None:
        right[self.row_of] = outer[: self._level_count]
        right[self._a_rows] = right[self._genotyped_rows] if self._blend else 0
        right[self._genotyped_rows] = 0
        right[self._m_rows] = outer[self._level_count :]

    def outer_unknowns(self, x: Floats) -> Floats:
        outer = np.concatenate([x[self.row_of], x[self._m_rows]])
        outer[self._genotyped.levels] = x[self._a_rows]
        return outer

    def _multiply_genomic_prior(self, a: Floats, v: Floats, m: Floats) -> None:
        constant = self._negative_constant
        if constant:
            along_constant = constant.on_polygenic.T @ a + constant.on_markers.T @ m
        solved_sum, solved_a = np.hsplit(self._solve_a22(np.hstack([a + v, a])), 2)
        v[:] = -solved_sum
        a[:] = v + solved_a / self._blend if self._blend else 0
        if constant:
            a += constant.on_polygenic @ along_constant
            m += constant.on_markers @ along_constant

    def _remainder_solver(self, information: Floats, g0_inverse: Floats) -> RemainderSolver:
        """By a second incomplete factor, over the genotyped animals' ancestors."""
        if not self._blend:
            return lambda right, space: np.zeros(right.shape)
        rank = len(g0_inverse)
        factor = Factor(g0_inverse / self._blend, np.zeros((self._ancestors.size, rank, rank)))
        factor.pivot_inverses[self._genotyped_rows] = information
        absorb_progeny(self._ancestors, self._ancestors.precision, factor.g0_inverse, factor.pivot_inverses)
        factor.pivot_inverses[self._upg] = 0

        def solve(right: Floats, space: Workspace) -> Floats:
            on_ancestors = space.array((self, "ancestors"), self._ancestors.size, rank)
            on_ancestors[:] = 0
            on_ancestors[self._genotyped_rows] = right
            self._passes(self._ancestors, rank, space).solve(factor, on_ancestors, on_ancestors)
            return on_ancestors[self._genotyped_rows]

        return solve

    def _tie(self, vectors: Floats, effects: Floats, values: Floats, solved: Floats) -> None:
        """With the m among the leading directions that costs the prior least."""
        deviations = self._deviations(vectors)
        amounts = np.linalg.lstsq(self._blend * np.eye(effects.shape[1]) + solved.T @ values, solved.T @ deviations)[0]
        vectors[self._m_rows] = effects @ amounts
        vectors[self._v_rows] = values @ amounts
        rest = deviations - values @ amounts
        if self._blend:
            vectors[self._a_rows] = rest
        else:
            vectors[self.row_of[: self._a.size]] -= self._genotyped.impute(rest)
