"""What the parts of single-step share in which G is Z Z' plus a simple remainder.

After the levels' rows come the genotyped animals' remainders a, their marker values v, and the marker effects m. The
ties are v = Z m and u2 = Q2 g + a + v. The prior's quadratic form is

    u'A^-1 u - (a + v)' A22^-1 (a + v) + a' var(a)^-1 a + m'm.

The preconditioner is an approximate elimination in three steps, and its transpose on the way back:

1. The ungenotyped animals, by the pedigree's incomplete factor with the genotyped animals and the UPG *held*. That
   leaves the information S on the genotyped animals.
2. The remainders, by S + var(a)^-1.
3. The markers, as in ``markers``.

So a change of the marker effects comes with the changes in a and in the ungenotyped relatives that go with it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from vcest.linalg.stacks import transposed
from vcest.mme.blocks import RandomBlock
from vcest.mme.pcg.animals import HELD, PedigreePart
from vcest.mme.pcg.levels import invert_free, multiply_levels, times_levels
from vcest.mme.pcg.markers import LEADING_VECTORS, MarkerPreconditioner, MarkerUnknowns, overall_information
from vcest.mme.pcg.workspace import WIDE, Workspace
from vcest.model.design import flat
from vcest.pedigree.staged.passes import Factor, absorb_progeny
from vcest.relationships.single_step.inverses import MarkerInverse, RegularInverse
from vcest.runtime.arrays import Floats, Mask, rounded_up, spans
from vcest.runtime.threads import parallel, shares

RemainderSolver = Callable[[Floats, Workspace], Floats]


class SingleStepPart(PedigreePart, ABC):
    """``remainder_variances`` is about the diagonal of var(a). Where it is zero, so is a."""

    works_in_single_precision = True

    def __init__(self, block: RandomBlock, markers: MarkerUnknowns, remainder_variances: Floats) -> None:
        super().__init__(block)
        assert isinstance(block.k_inverse, RegularInverse | MarkerInverse)
        self._genotyped = block.k_inverse.genotyped
        self._genotyped.a22.prepare()
        self._markers = markers
        self._remainder_variances = remainder_variances
        self._ancestors = self._staged.of_ancestors()
        self._genotyped_rows = self.row_of[self._genotyped.levels]
        self._held_rows = np.concatenate([self._genotyped_rows, self._upg])
        self._level_count = len(self.row_of)
        animals = len(self._genotyped_rows)
        self._a_rows = slice(self.level_rows, self.level_rows + animals)
        self._v_rows = slice(self._a_rows.stop, self._a_rows.stop + animals)
        self._m_rows = slice(self._v_rows.stop, self._v_rows.stop + self._markers.size)
        self.rows = self._m_rows.stop

    @abstractmethod
    def _multiply_genomic_prior(self, a: Floats, v: Floats, m: Floats) -> None:
        """Overwrite these rows of x, as animals or markers by columns, with those of the prior's product."""

    @abstractmethod
    def _remainder_solver(self, information: Floats, g0_inverse: Floats) -> RemainderSolver:
        """About (S + var(a)^-1 x G0^-1)^-1, for values on the genotyped animals."""

    @abstractmethod
    def _tie(self, vectors: Floats, effects: Floats, values: Floats, solved: Floats) -> None:
        """Give vectors on the levels their a, v and m.

        ``effects`` are the leading marker directions, ``values`` is Z times them, and ``solved`` is A22^-1 times that.
        """

    def _deviations(self, x: Floats) -> Floats:
        """u2 - Q2 g, for rows by columns."""
        deviations = x[self._genotyped_rows].astype(float)
        if len(self._upg):
            deviations -= self._genotyped.q2_times(x[self._upg].astype(float))
        return deviations

    def _genotyped_values(self, x: Floats, g: Floats) -> Floats:
        """u2 = Q2 g + a + v."""
        u2 = x[self._a_rows] + x[self._v_rows]
        if len(g):
            flat(u2)[:] += self._genotyped.q2_times(flat(g))
        return u2

    # The equations.

    def multiply_prior(self, g0_inverse: Floats, x: Floats, product: Floats, space: Workspace) -> None:
        super().multiply_prior(g0_inverse, x, product, space)
        extra = slice(self.level_rows, None)
        multiply_levels(g0_inverse, x[extra], product[extra])
        self._multiply_genomic_prior(*(flat(product[rows]) for rows in (self._a_rows, self._v_rows, self._m_rows)))

    def _solve_a22(self, right: Floats) -> Floats:
        cuts = shares(right.shape[1], 1 + 4096 // len(right))
        return np.hstack(parallel(lambda columns: self._genotyped.a22.solve(right[:, columns]), cuts))

    def move_residual(self, residual: Floats) -> None:
        on_genotyped = residual[self._genotyped_rows]
        residual[self._genotyped_rows] = 0
        residual[self._v_rows] += on_genotyped
        residual[self._a_rows] += on_genotyped
        if len(self._upg):
            flat(residual)[self._upg] += self._genotyped.q2t_times(flat(on_genotyped))

    def settle_residual(self, residual: Floats) -> None:
        flat(residual[self._m_rows])[:] += self._markers.from_levels(flat(residual[self._v_rows]))
        residual[self._v_rows] = 0

    # Making the preconditioner.

    def prepare(self, information: Floats, is_free: Mask) -> None:
        self._note_free_populations(is_free)
        blocks = self.on_rows(information)
        self._information = self._information_on_genotyped(blocks)
        blocks[self._genotyped_rows] = HELD * self.g0_inverse
        absorb_progeny(self._staged, self._staged.precision, self.g0_inverse, blocks)
        on_upg = blocks[self._upg] + self._through_genotyped() + self.g0_inverse / self._a.upg_variance
        self._upg_inverses = invert_free(on_upg, is_free[self._a.size : self._level_count])
        blocks[self._held_rows] = np.linalg.inv(self.g0_inverse) / HELD
        blocks[self._held_animals] = 0
        self._factor = Factor(self.g0_inverse, blocks)
        self._solve_remainders = self._remainder_solver(self._information, self.g0_inverse)
        self._prepare_markers()

    def _information_on_genotyped(self, of_records: Floats) -> Floats:
        """S: what reaches each from its own records and its descendants', as far as the next genotyped ones.

        G0^-1 more stands for the ungenotyped ancestors: their records, and that the factor moves them only roughly.
        Without it, iterations grow with the genotypes wherever a component has little information of its own.
        """
        blocks = of_records.copy()
        precision = self._staged.precision.copy()
        precision[self._genotyped_rows] = 0
        absorb_progeny(self._staged, precision, self.g0_inverse, blocks)
        information = blocks[self._genotyped_rows]
        return (information + transposed(information)) / 2 + self.g0_inverse

    def _through_genotyped(self) -> Floats:
        """Each UPG's block of Q2' S Q2."""
        groups = len(self._upg)
        blocks = np.empty((groups, *self.g0_inverse.shape))
        for span in spans(groups, 2 * WIDE):
            squared_shares = self._genotyped.q2_times(np.eye(groups)[:, span]) ** 2
            flat(blocks)[span] = squared_shares.T @ flat(self._information)
        return blocks

    def _prepare_markers(self) -> None:
        """The weights are S - S (S + var(a)^-1)^-1 S, for one overall S of each animal."""
        overall = overall_information(self._information, self.g0_inverse)[:, None, None]
        solve_remainders = self._remainder_solver(overall, np.eye(1))
        space = Workspace(WIDE)

        def weigh(y: Floats) -> Floats:
            padded = np.zeros((len(y), 1, rounded_up(y.shape[1], WIDE)))
            padded[:, :, : y.shape[1]] = overall * y[:, None]
            for span in spans(padded.shape[2], WIDE):
                padded[:, :, span] -= overall * solve_remainders(np.ascontiguousarray(padded[:, :, span]), space)
            return padded[:, 0, : y.shape[1]]

        kept = 1 / (1 + self._remainder_variances[:, None, None] * overall)
        typical = (kept * self._information).sum(0) / (kept * overall).sum()
        self._solve_markers = MarkerPreconditioner(self._markers, weigh, typical, self.g0_inverse)

    # Applying it.

    def precondition(self, residual: Floats, on_levels: Floats, z: Floats, space: Workspace) -> None:
        rank = self.block.rank
        everyone = self._passes(self._staged, rank, space)
        ancestors = self._passes(self._ancestors, rank, space)
        on_ancestors = space.array((self, "ancestors"), self._ancestors.size, rank)
        animals = len(self._genotyped_rows)

        # A held row's solution is what is left of its residual, over the information that holds it.
        everyone.up(self._factor, on_levels, z)
        on_ancestors[:] = z[: len(on_ancestors)]
        ancestors.down(self._factor, on_ancestors)
        left_on_held = times_levels(HELD * self.g0_inverse, on_ancestors[self._held_rows])
        left = left_on_held[:animals]

        remainders = self._solve_remainders(residual[self._a_rows] + left, space)
        to_markers = left - times_levels(self._information, remainders)
        on_values = flat(residual[self._v_rows] + to_markers)
        flat(residual[self._m_rows])[:] += self._markers.from_levels(on_values, single=True)
        residual[self._v_rows] = -to_markers
        z[self._m_rows] = self._solve_markers(residual[self._m_rows])

        flat(z[self._v_rows])[:] = self._markers.to_levels(flat(z[self._m_rows]), single=True)
        from_markers = times_levels(self._information, z[self._v_rows])
        z[self._a_rows] = remainders - self._solve_remainders(from_markers, space)
        g = left_on_held[animals:]
        if len(g):
            flat(g)[:] += self._genotyped.q2t_times(flat(left))
            g = self._upg_inverses @ g
        held = np.concatenate([self._genotyped_values(z, g), g])

        on_ancestors[:] = 0
        on_ancestors[self._held_rows] = times_levels(HELD * self.g0_inverse, held)
        ancestors.up(self._factor, on_ancestors, on_ancestors)
        z[: len(on_ancestors)] += on_ancestors
        everyone.down(self._factor, z)
        z[self._held_rows] = held

    def vectors(self, most: int) -> Floats:
        """The pedigree's vectors, and the leading marker directions as the pedigree carries them to all animals."""
        effects = self._solve_markers.directions[:, : min(LEADING_VECTORS, most // 2)]
        count = effects.shape[1]
        of_pedigree = super().vectors(most - count)
        values = self._markers.to_levels(effects, single=True) if count else np.empty((len(self._genotyped_rows), 0))
        solved = self._solve_a22(values)
        of_markers = np.zeros((self.rows, count), np.float32)
        of_markers[self.row_of[: self._a.size]] = self._genotyped.a2_times(solved)
        of_markers[self._v_rows] = values
        of_markers[self._m_rows] = effects
        self._tie(of_pedigree, effects, values, solved)
        vectors = np.hstack([of_pedigree, of_markers])
        vectors[self._held_animals] = 0
        return vectors
