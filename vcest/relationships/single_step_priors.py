"""Two ways to apply H^-1 in an iteration: with G^-1 - A22^-1, or with the marker effects as unknowns."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from vcest.linalg.krylov import conjugate_gradients
from vcest.relationships.blended import Blended
from vcest.relationships.genomic import MarkerEffects
from vcest.relationships.genotyped import GenotypedPart
from vcest.relationships.priors import PedigreePrior
from vcest.runtime.arrays import Floats


class RegularPrior(PedigreePrior):
    """P = H^-1. ``difference_times`` multiplies by G^-1 - A22^-1, whose diagonal is about ``rough_diagonal``."""

    def __init__(
        self, genotyped: GenotypedPart, difference_times: Callable[[Floats], Floats], rough_diagonal: Floats
    ) -> None:
        super().__init__(genotyped.a)
        self._genotyped = genotyped
        self._difference_times = difference_times
        self._rough_diagonal = rough_diagonal

    def add_precision_times(self, v: Floats, w: Floats, u: Floats) -> Floats:
        genomic_part = self._difference_times(self._genotyped.deviations(w))
        return self._genotyped.add_to_levels(genomic_part, self.a.solve(w, v))

    def rough_diagonals(self, information: Floats) -> tuple[Floats, Floats]:
        diagonal = np.zeros(self.size)
        diagonal[self._genotyped.levels] = np.maximum(self._rough_diagonal, 0)
        return information, diagonal


class MarkerPrior(PedigreePrior):
    """Single-step with explicit marker effects: u2 = Q2 g + a + Z m, with var(a) = w A22 and var(m) = I.

    The unknowns are the levels, with the residual polygenic effect a in the place of u2, and then m. Z is scaled by
    the tuning, and has a last column for its constant. The inverse covariance is A^-1 - A22^-1 on u, plus those of a
    and m. Solving for a and not u2 keeps the factor 1 / w out of the markers' equations. If w is 0, the unknowns in
    a's place stay at zero.
    """

    def __init__(self, genotyped: GenotypedPart, g: Blended) -> None:
        super().__init__(genotyped.a)
        assert g.markers
        self._genotyped = genotyped
        self._animals = genotyped.levels
        self._g = g
        self._marker_effects = MarkerEffects(g.markers.genomic, np.sqrt(g.slope), np.sqrt(max(g.constant, 0)))
        self._level_count = self.a.size + self.a.upg_count
        self._upg = slice(self.a.size, self._level_count)
        self._markers = slice(self._level_count, None)

    @property
    def size(self) -> int:
        return self._level_count + self._marker_effects.size

    def to_levels(self, w: Floats) -> Floats:
        u = w[: self._level_count].copy()
        u2 = self._marker_effects.to_levels(w[self._markers])
        if self._g.blend:
            u2 += w[self._animals]
        if self.a.upg_count:
            u2 += self._genotyped.q2_times(w[self._upg])
        u[self._animals] = u2
        return u

    def from_levels(self, v: Floats) -> Floats:
        v2 = v[self._animals]
        w = np.vstack([v, self._marker_effects.from_levels(v2)])
        if not self._g.blend:
            w[self._animals] = 0
        if self.a.upg_count:
            w[self._upg] += self._genotyped.q2t_times(v2)
        return w

    def add_precision_times(self, v: Floats, w: Floats, u: Floats) -> Floats:
        """L'(v + (A^-1 - A22^-1) u), plus A22^-1 a / w on the polygenic part, plus m on the markers."""
        both = np.hstack([self._genotyped.deviations(u), w[self._animals]])
        solved_u2, solved_polygenic = np.hsplit(self._g.a22.solve(both), 2)
        on_levels = self._genotyped.add_to_levels(-solved_u2, self.a.solve(u, v))
        product = self.from_levels(on_levels)
        if self._g.blend:
            product[self._animals] += solved_polygenic / self._g.blend
        else:
            product[self._animals] += w[self._animals]
        product[self._markers] += w[self._markers]
        if self._g.has_negative_constant:
            product += self._negative_constant @ (self._negative_constant.T @ w)
        return product

    @cached_property
    def _negative_constant(self) -> Floats:
        """t such that adding t t' to P takes a negative constant off G, which no column of Z could carry."""
        ones_solved = self._g.ones_solved
        t = np.zeros((self.size, 1))
        t[self._markers] = self._marker_effects.from_levels(ones_solved)
        if self._g.blend:
            t[self._animals] = ones_solved
        return t * np.sqrt(-self._g.constant / (1 + self._g.constant * ones_solved.sum()))

    def rough_diagonals(self, information: Floats) -> tuple[Floats, Floats]:
        """Beside its prior, a marker meets the genotyped animals' records and their ungenotyped relatives."""
        a22 = self._g.a22
        level_diagonal = np.zeros(self._level_count)
        level_diagonal[self._animals] = a22.rough_inverse_diagonal * (1 / max(self._g.blend, 1e-6) - 1)
        zt_z = self._marker_effects.rough_zt_z
        marker_information = np.outer(zt_z, information[self._animals].mean(0))
        marker_diagonal = 1 + zt_z * max(self._through_relatives(), a22.rough_absorbed_diagonal.mean())
        return np.vstack([information, marker_information]), np.concatenate([level_diagonal, marker_diagonal])

    def _through_relatives(self) -> float:
        """About the mean diagonal of A^22 - A22^-1, from one random probe."""
        probe = np.zeros((self._level_count, 1))
        probe[self._animals] = np.random.default_rng(0).choice([-1.0, 1.0], (len(self._animals), 1))
        mean_diagonal = np.vdot(probe, self.a.solve(probe)) / len(self._animals)
        return float(mean_diagonal - self._g.a22.rough_inverse_diagonal.mean())

    def unknowns_near(self, u: Floats) -> Floats:
        """A rough split of u2 into its parts, which is exact in their sum if there is a polygenic one."""
        deviations = self._genotyped.deviations(u)
        g_inverse_u = conjugate_gradients(self._g.multiply, self._g.a22.solve, deviations, 1e-9, 25).solution
        marker_effects = self._marker_effects.from_levels(g_inverse_u)
        w = np.vstack([u, marker_effects])
        if self._g.blend:
            w[self._animals] = deviations - self._marker_effects.to_levels(marker_effects)
        else:
            w[self._animals] = 0
        return w
