"""What follows from a solution of Henderson's mixed model equations (MME), however they are solved."""

from abc import abstractmethod

import numpy as np

from vcest.engines.base import Evaluation, effect_variates, inner_products
from vcest.engines.correlations import correlation_variates
from vcest.linalg.stacks import per_level
from vcest.linalg.stopping import EnergyBound
from vcest.mme.blocks import RandomBlock
from vcest.mme.equations import Equations
from vcest.mme.pcg.solver import PcgSolver
from vcest.runtime.arrays import Floats


class MmeEvaluation(Evaluation):
    """From the solution x of C x = W'R^-1 y. With the residuals e = y - W x, P y = R^-1 e."""

    def __init__(self, equations: Equations, y: Floats, x: Floats) -> None:
        self.model = equations.model
        self.equations = equations
        self._x = x
        self._residuals = y - equations.fitted(x)
        self.projected = equations.residuals.solve(self._residuals)

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """C^-1 right."""

    def solve_closely(self, right: Floats) -> Floats:
        """As ``solve``, and to many digits whatever the scale of ``right``."""
        return self.solve(right)

    @property
    def quadratic(self) -> float:
        """y'Py as e'R^-1 e + u'G^-1 u, which neither cancels nor feels a small error in the solution."""
        from_k_inverses = np.vdot(self._x, self.equations.priors_times(self._x))
        return float(np.vdot(self._residuals, self.projected) + from_k_inverses)

    def project(self, f: Floats) -> Floats:
        x = self.solve(self.equations.right_side(f))
        return self.equations.residuals.solve(f - self.equations.fitted(x))

    def working_variates(self, matrix: int, directions: Floats) -> Floats:
        effects = len(self.model.random)
        correlation = matrix - effects - len(self.model.residual.classes)
        if correlation >= 0:
            g0 = [block.g0 for block in self.equations.random]
            return (
                correlation_variates(self.model, g0, self.equations.residuals, correlation, self.projected)
                * directions[:, 0, 0]
            )
        if matrix >= effects:
            return self.equations.residuals.derivative_times(matrix - effects, directions, self.projected[:, :, 0])
        block = self.equations.random[matrix]
        on_levels = k_zt_py(block, block.to_levels(block.of(self._x)), self.projected)
        return effect_variates(self.model, matrix, on_levels[:, :, 0], directions)

    def solutions(self) -> list[Floats]:
        return self.equations.solutions(self._x)

    def fixed_influence(self, loads: list[Floats]) -> tuple[list[Floats], Floats]:
        equations = self.equations
        right = np.sum([equations.right_side_for(block, part) for block, part in zip(equations.fixed, loads)], axis=0)
        x = self.solve_closely(right)
        return [block.values(x) for block in equations.fixed], equations.residuals.solve(equations.fitted(x))

    def error_covariance_times(self, effect: int, loads: Floats) -> Floats:
        block = self.equations.random[effect]
        return block.values(self.solve(self.equations.right_side_for(block, loads)))


def k_zt_py(block: RandomBlock, u: Floats, projected: Floats) -> Floats:
    """K Z'Py as (levels, components, columns), given the solutions u on the levels and the P y of some data.

    The solutions are that times G0, so unless G0 is singular it needs no product with K.
    """
    if block.is_rank_deficient:
        return block.effect.k_zt_times(projected)
    return per_level((block.g0_inverse @ _left_inverse(block.basis)).T, u)


def _left_inverse(basis: Floats) -> Floats:
    """The rows are scaled to length one first, which makes the traits' units harmless."""
    lengths = np.linalg.norm(basis, axis=1)
    lengths[lengths == 0] = 1
    return np.linalg.pinv(basis / lengths[:, None]) / lengths


def solve_augmented(solver: PcgSolver, f: Floats, right: Floats, rule: EnergyBound) -> Floats | None:
    """The update from the augmented MME: bordered with F, as if it were one more fixed effect.

        [ C          W'R^-1 F ] [ x      ]   [ 0     ]
        [ F'R^-1 W   F'R^-1 F ] [ update ] = [ right ]

    The solution at the data is taken off, which leaves ``right`` as the only right-hand side.
    """
    weighted = solver.equations.residuals.solve(f)
    return solver.solve_bordered(solver.equations.wt_times(weighted), inner_products(f, weighted), right, rule)
