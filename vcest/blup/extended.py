"""Single-step by the unsymmetric extended equations of Legarra and Ducrocq (2012, eq. 4).

Beside the pedigree equations stand A22 phi = u2 and G gamma = u2, and gamma - phi joins the genotyped
animals' equations. G and A22 appear only in products. The preconditioner is block triangular, with A22^-1
for both new blocks, since G is near A22.
"""

from dataclasses import replace

import numpy as np

from vcest.blup.solver import Pcg
from vcest.linalg.krylov import Iterated, Watch
from vcest.linalg.unsymmetric import bicgstab
from vcest.mme.equations import Equations
from vcest.mme.iterative import iteration_cost
from vcest.mme.preconditioner import Preconditioner
from vcest.model.model import Model
from vcest.relationships.additive import SingleStep
from vcest.relationships.base import Prior
from vcest.relationships.forms import PedigreeForm
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost


def pedigree_priors(model: Model) -> list[Prior]:
    """With A in the place of H."""
    related = (effect.related for effect in model.random)
    return [PedigreeForm(k.a) if isinstance(k, SingleStep) else k.operator(True) for k in related]


class Extended(Pcg):
    def cost(self) -> Cost:
        return iteration_cost(self.model, True, 1, 400)

    def priors(self) -> list[Prior]:
        return pedigree_priors(self.model)

    def iterate(self, equations: Equations, roots: list[Array], x: Array, watch: Watch) -> Iterated:
        system = _System(equations)
        scale, size = system.scale, equations.size
        start, right = np.zeros((2, len(scale), 1))
        start[:size], right[:size] = x, equations.right_side()
        with journal.phase("iterating"):
            found = bicgstab(
                lambda v: scale * system.multiply(scale * v),
                lambda r: system.precondition(r / scale) / scale,
                scale * right,
                start / scale,
                size,
                self.tolerance,
                self.settings.max_iterations,
                lambda iteration, error, v: watch(iteration, error, scale[:size] * v[:size]),
            )
        return replace(found, solution=(scale * found.solution)[:size])


class _System:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.smooth = equations, Preconditioner(equations)
        self.parts = [
            (b, b.effect.related) for b in equations.random if isinstance(b.effect.related, SingleStep) and b.rank
        ]
        own = self.smooth.deviations()
        scales = [np.where(own > 0, own, 1)]
        scales += [np.tile(block.inner.diagonal() ** -0.5, 2 * len(h.genotyped)) for block, h in self.parts]
        self.scale, self.ends = np.concatenate(scales)[:, None], np.cumsum([len(part) for part in scales])

    def _split(self, v: Array) -> tuple[Array, list[Array]]:
        """The ordinary unknowns, and for each group its phi and gamma (2, genotyped, rank)."""
        x, *rest = np.split(v, self.ends[:-1])
        return x, [part.reshape(2, -1, block.rank) for part, (block, _) in zip(rest, self.parts)]

    def multiply(self, v: Array) -> Array:
        x, extras = self._split(v)
        top, rows = self.equations.multiply(x), []
        for (block, h), (phi, gamma) in zip(self.parts, extras):
            h.link.add((gamma - phi) @ block.inner, block.of(top)[:, :, 0])
            rows.append(
                (np.array([h.a22.multiply(phi), h.g.multiply(gamma)]) - h.link.deviations(block.of(x)[:, :, 0]))
                @ block.inner
            )
        top[self.equations.dropped] = 0
        return np.vstack([top, *(row.reshape(-1, 1) for row in rows)])

    def precondition(self, r: Array) -> Array:
        top, extras = self._split(r)
        x, rows = self.smooth(top), []
        for (block, h), extra in zip(self.parts, extras):
            both = extra @ np.linalg.inv(block.inner) + h.link.deviations(block.of(x)[:, :, 0])
            rows += np.hsplit(h.a22.solve(np.hstack(list(both))), 2)
        return np.vstack([x, *(row.reshape(-1, 1) for row in rows)])
