"""From the solutions for centred covariates to those for the user's own.

The fixed solutions are one vector here, in the order of the equations: by effect, then level, then component.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.model.centring import Centring
from vcest.model.dependence import Aliases, first_solutions
from vcest.model.design import Effect
from vcest.runtime.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class UserBasis:
    """The user's solutions are T b, with T = U - A B.

    U undoes the centring. That may give a value to a level which was set to zero as dependent, so the solutions then
    move back along the directions A that leave the fit as it is, by the amounts B b. Each direction is 1 at its
    own such level and 0 at the others, so B is their rows of U.
    """

    fixed: list[Effect]
    uncentring: sparse.csr_array  # U
    directions: sparse.csr_array  # A: solutions by aliased levels
    amounts: sparse.csr_array  # B: aliased levels by solutions
    aliased: Indices

    @classmethod
    def of(
        cls, fixed: list[Effect], centrings: list[Centring], observed: Mask, aliases: Aliases, about_means: bool = False
    ) -> "UserBasis":
        """With ``about_means``, for covariates less their means, wherever the model does not depend on their origin."""
        uncentring = _uncentring(fixed, centrings, observed, about_means)
        # A threshold model's equations have further fixed effects, on which no alias rests.
        directions = uncentring[:, : aliases.directions.shape[0]] @ aliases.directions
        # A move for one level may disturb those of lower degree, and the classes.
        disturbance = sparse.eye_array(len(aliases.solutions), format="csr") - directions[aliases.solutions]
        undisturbed = directions
        for _ in range(max((centring.mixing.shape[2] for centring in centrings), default=0)):
            undisturbed = directions + undisturbed @ disturbance
        return cls(fixed, uncentring, sparse.csr_array(undisturbed), uncentring[aliases.solutions], aliases.solutions)

    @cached_property
    def _starts(self) -> Indices:
        return first_solutions(self.fixed)

    def solutions(self, centred: list[Floats]) -> list[Floats]:
        """T b, for each fixed effect as levels by components."""
        b = np.concatenate([np.empty(0), *(values.ravel() for values in centred)])
        values = self.uncentring @ b - self.directions @ (self.amounts @ b)
        values[self.aliased] = 0
        return self.by_effect(values)

    def centred_loads(self, loads: list[Floats]) -> list[Floats]:
        """T'l: loads (levels, components, columns) on the user's solutions, as loads on the centred ones."""
        stacked = np.concatenate([part.reshape(-1, part.shape[2]) for part in loads])
        stacked[self.aliased] = 0
        return self.by_effect(self.uncentring.T @ stacked - self.amounts.T @ (self.directions.T @ stacked))

    def dependence(self, loads: list[Floats]) -> list[Floats]:
        """A'l at the aliased levels: how far the user's l'b would move if such a level were raised from zero to 1."""
        stacked = np.concatenate([part.reshape(-1, part.shape[2]) for part in loads])
        moves = np.zeros(stacked.shape)
        moves[self.aliased] = self.directions.T @ stacked
        return self.by_effect(moves)

    def by_effect(self, values: Floats) -> list[Floats]:
        """Values that have a row for each solution, as (levels, components, ...) for each effect."""
        parts = zip(self.fixed, np.split(values, self._starts[1:-1]))
        return [part.reshape(len(effect.levels), effect.width, *values.shape[1:]) for effect, part in parts]


def _uncentring(fixed: list[Effect], centrings: list[Centring], observed: Mask, about_means: bool) -> sparse.csr_array:
    starts = first_solutions(fixed)
    uncentring = sparse.eye_array(starts[-1], format="csr")

    def solutions(number: int, levels: Indices, trait: int) -> Indices:
        """Levels by coefficients."""
        effect = fixed[number]
        return starts[number] + levels[:, None] * effect.width + effect.terms[0].component[:, trait]

    def entries(rows: Indices, columns: Indices, blocks: Floats) -> sparse.csr_array:
        """``blocks[n]`` at ``rows[n]`` by ``columns[n]``."""
        n, i, j = np.nonzero(blocks)
        return sparse.csr_array((blocks[n, i, j], (rows[n, i], columns[n, j])), uncentring.shape)

    for centring in centrings:
        mixing = centring.about_mean if about_means else centring.mixing
        for trait in np.flatnonzero(fixed[centring.effect].terms[0].applies).tolist():
            slopes = solutions(centring.effect, np.arange(len(mixing)), trait)
            uncentring += entries(slopes, slopes, np.triu(mixing[:, 1:], 1))
            if centring.intercepts:
                number, regression_level = centring.intercepts[trait]
                counts = np.bincount(fixed[number].terms[0].level + 1, observed[:, trait], len(regression_level) + 1)
                levels = np.flatnonzero((counts[1:] > 0) & (regression_level >= 0))
                nesting = regression_level[levels]
                uncentring += entries(solutions(number, levels, trait), slopes[nesting], mixing[nesting, :1])
    return uncentring
