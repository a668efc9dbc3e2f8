"""Inverse relationships as products, for iteration: nothing here is stored as a matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.linalg.krylov import conjugate_gradients
from vcest.pedigree.a_matrix import AMatrix
from vcest.relationships.base import Prior
from vcest.relationships.blended import Blended
from vcest.relationships.genomic import Genomic, MarkerEffects
from vcest.runtime.arrays import Array


class PedigreeForm(Prior):
    def __init__(self, a: AMatrix) -> None:
        self.a = self.lineage = a

    @property
    def size(self) -> int:
        return self.a.size + self.a.groups

    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        return self.a.solve(w, pull)

    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        return information, np.zeros(self.size)


@dataclass(frozen=True)
class Genotyped:
    """The genotyped animals among the levels. G describes their deviations from their groups, u2 - Q2 g."""

    a: AMatrix
    animals: Array

    def from_groups(self, g: Array) -> Array:
        return self.a.from_groups(g)[self.animals]

    def to_groups(self, v: Array) -> Array:
        whole = np.zeros((self.a.size + self.a.groups, v.shape[1]))
        whole[self.animals] = v
        return self.a.to_groups(whole)

    def deviations(self, u: Array) -> Array:
        return u[self.animals] - self.from_groups(u[self.a.size :]) if self.a.groups else u[self.animals]

    def add(self, v: Array, onto: Array) -> Array:
        """Add the transpose of ``deviations`` times v."""
        onto[self.animals] += v
        if self.a.groups:
            onto[self.a.size :] -= self.to_groups(v)
        return onto


class RegularForm(PedigreeForm):
    """H^-1, where ``difference`` multiplies by G^-1 - A22^-1."""

    def __init__(self, link: Genotyped, difference: Callable[[Array], Array], diagonal: Array) -> None:
        super().__init__(link.a)
        self.link, self.difference, self._diagonal = link, difference, diagonal

    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        return self.link.add(self.difference(self.link.deviations(w)), self.a.solve(w, pull))

    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        diagonal = np.zeros(self.size)
        diagonal[self.link.animals] = np.maximum(self._diagonal, 0)
        return information, diagonal


class MarkerForm(PedigreeForm):
    """Single-step with explicit marker effects: u2 = Q2 g + a + Z m, with var(a) = w A22 and var(m) = I.

    The unknowns are the levels, with a in the place of u2, and then m. Z is scaled by the tuning, and has a
    last column for its constant. The inverse covariance is A^-1 - A22^-1 on u, plus those of a and m.
    Solving for a and not u2 keeps the factor 1 / w out of the markers' equations.
    """

    def __init__(self, link: Genotyped, g: Blended) -> None:
        super().__init__(link.a)
        assert isinstance(g.genomic, Genomic)
        self.link, self.g, self.levels = link, g, super().size
        self.effects = MarkerEffects(g.genomic, np.sqrt(g.slope), np.sqrt(max(g.constant, 0)))

    @property
    def size(self) -> int:
        return self.levels + self.effects.size

    def to_levels(self, w: Array) -> Array:
        u, animals = w[: self.levels].copy(), self.link.animals
        u[animals] = self.effects.to_levels(w[self.levels :]) + (self.g.blend > 0) * u[animals]
        if self.a.groups:
            u[animals] += self.link.from_groups(u[self.a.size :])
        return u

    def from_levels(self, u: Array) -> Array:
        own = u[self.link.animals]
        w = np.vstack([u, self.effects.from_levels(own)])
        w[self.link.animals] *= self.g.blend > 0
        if self.a.groups:
            w[self.a.size : self.levels] += self.link.to_groups(own)
        return w

    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        animals, blend = self.link.animals, self.g.blend
        whole, polygenic = np.hsplit(self.g.a22.solve(np.hstack([self.link.deviations(u), w[animals]])), 2)
        product = self.from_levels(self.link.add(-whole, self.a.solve(u, pull)))
        product[animals] += polygenic / blend if blend else w[animals]
        product[self.levels :] += w[self.levels :]
        if self.g.is_lowered:
            product += self._negative_constant @ (self._negative_constant.T @ w)
        return product

    @cached_property
    def _negative_constant(self) -> Array:
        """t such that adding t t' to the inverse covariance takes the constant, which no column can carry, off G."""
        g, x = self.g, self.g.ones_solved
        t = np.vstack([np.zeros((self.levels, 1)), self.effects.from_levels(x)])
        t[self.link.animals] = x * (g.blend > 0)
        return t * np.sqrt(-g.constant / (1 + g.constant * x.sum()))

    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        animals, (inverse, absorbed) = self.link.animals, self.g.a22.rough_diagonals
        diagonal = np.zeros(self.levels)
        diagonal[animals] = inverse * (1 / max(self.g.blend, 1e-6) - 1)
        # What the markers meet beside the animals' own records comes through their relatives without genotypes.
        relatives = np.zeros((self.levels, 1))
        relatives[animals] = np.random.default_rng(0).choice([-1.0, 1.0], (len(animals), 1))
        through = np.vdot(relatives, self.a.solve(relatives)) / len(animals) - inverse.mean()
        reach = self.effects.reach
        markers = np.outer(reach, information[animals].mean(0))
        return np.vstack([information, markers]), np.concatenate([diagonal, 1 + reach * max(through, absorbed.mean())])

    def unknowns(self, u: Array) -> Array:
        """A rough split of u2 into its parts, which is exact in their sum if there is a polygenic one."""
        deviations = self.link.deviations(u)
        x = conjugate_gradients(self.g.multiply, self.g.a22.solve, deviations, 1e-9, 25).solution
        w = np.vstack([u, self.effects.from_levels(x)])
        w[self.link.animals] = (deviations - self.effects.to_levels(w[self.levels :])) * (self.g.blend > 0)
        return w
