"""Single-step by the unsymmetric extended equations of Legarra and Ducrocq (2012, eq. 4).

Beside the pedigree equations stand A22 phi = u2 and G gamma = u2, and gamma - phi joins the genotyped
animals' equations. G and A22 appear only in products. The preconditioner is block triangular, with A22^-1
for both new blocks, since G is near A22.
"""

from dataclasses import replace

import numpy as np

from vcest.blup.solver import Pcg
from vcest.linalg.krylov import IterationCallback, IterativeSolution
from vcest.linalg.unsymmetric import bicgstab
from vcest.mme.blocks import RandomBlock
from vcest.mme.equations import Equations
from vcest.mme.information import rough_deviations
from vcest.mme.pcg.solver import PcgSolver, with_fitted_fixed
from vcest.model.model import Model
from vcest.params.schema.methods import Blup
from vcest.relationships.inverses import Inverse
from vcest.relationships.single_step.genotyped import GenotypedPart
from vcest.runtime import journal
from vcest.runtime.arrays import Floats


def pedigree_k_inverses(model: Model) -> list[Inverse]:
    """Inverses for iteration, with A in the place of H."""
    return [effect.animals.without_genotypes().operator(markers=True) for effect in model.random]


class Extended(Pcg):
    """BiCGSTAB on the extended equations."""

    effort = 4.0

    def __init__(self, model: Model, settings: Blup) -> None:
        super().__init__(model, settings, markers=True)

    def k_inverses(self) -> list[Inverse]:
        return pedigree_k_inverses(self.model)

    def iterate(
        self, equations: Equations, roots: list[Floats], x: Floats | None, watch: IterationCallback
    ) -> IterativeSolution:
        """BiCGSTAB measures plain lengths, so it works on unknowns that are scaled to be free of units."""
        system = _ExtendedEquations(equations)
        scale = system.scale
        ordinary = slice(equations.size)
        start = np.zeros(scale.shape)
        start[ordinary] = with_fitted_fixed(equations, start[ordinary] if x is None else x, self.tolerance)
        right = np.zeros(scale.shape)
        right[ordinary] = equations.right_side()
        with journal.phase("iterating"):
            iterated = bicgstab(
                lambda v: scale * system.multiply(scale * v),
                lambda r: system.precondition(r / scale) / scale,
                scale * right,
                start / scale,
                equations.size,
                self.tolerance,
                self.settings.max_iterations,
                lambda iteration, error, v: watch(iteration, error, lambda: (scale * v())[ordinary]),
            )
        return replace(iterated, solution=(scale * iterated.solution)[ordinary])


class _ExtendedEquations:
    """The unknowns are those of the pedigree equations, and then phi and gamma for each single-step effect."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._preconditioner = PcgSolver(equations).approximately()
        self._single_step: list[tuple[RandomBlock, GenotypedPart]] = []
        scales = [np.concatenate([rough_deviations(block, equations.residuals) for block in equations.blocks])]
        for block in equations.random:
            genotyped = block.effect.animals.genotyped
            if genotyped and block.rank:
                self._single_step.append((block, genotyped))
                scales.append(np.tile(block.g0_inverse.diagonal() ** -0.5, 2 * len(genotyped.levels)))
        self.scale = np.concatenate(scales)[:, None]
        self._ends = np.cumsum([len(part) for part in scales])

    def _split(self, v: Floats) -> tuple[Floats, list[Floats]]:
        """The ordinary unknowns, and for each single-step effect its phi and gamma as (2, genotyped, rank)."""
        x, *extras = np.split(v, self._ends[:-1])
        return x, [extra.reshape(2, -1, block.rank) for extra, (block, _) in zip(extras, self._single_step)]

    def multiply(self, v: Floats) -> Floats:
        x, extras = self._split(v)
        ordinary = self._equations.multiply(x)
        rows = [ordinary]
        for (block, genotyped), (phi, gamma) in zip(self._single_step, extras):
            genotyped.add_to_levels((gamma - phi) @ block.g0_inverse, block.of(ordinary)[:, :, 0])
            u2 = genotyped.deviations(block.of(x)[:, :, 0])
            gaps = np.array([genotyped.a22.multiply(phi) - u2, genotyped.g.multiply(gamma) - u2])
            rows.append((gaps @ block.g0_inverse).reshape(-1, 1))
        ordinary[self._equations.dropped] = 0
        return np.vstack(rows)

    def precondition(self, r: Floats) -> Floats:
        ordinary, extras = self._split(r)
        x = self._preconditioner(ordinary)
        rows = [x]
        for (block, genotyped), extra in zip(self._single_step, extras):
            right_sides = extra @ np.linalg.inv(block.g0_inverse) + genotyped.deviations(block.of(x)[:, :, 0])
            phi, gamma = np.hsplit(genotyped.a22.solve(np.hstack(list(right_sides))), 2)
            rows += [phi.reshape(-1, 1), gamma.reshape(-1, 1)]
        return np.vstack(rows)
