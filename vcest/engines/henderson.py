"""What follows from a solution of the mixed model equations, however they are solved."""

from abc import abstractmethod

import numpy as np

from vcest.engines.base import Point, group_working, inner_products
from vcest.linalg.krylov import Iterated, conjugate_gradients
from vcest.linalg.stacks import per_level
from vcest.mme.blocks import RandomBlock
from vcest.mme.equations import Equations
from vcest.mme.preconditioner import Preconditioner
from vcest.runtime import journal
from vcest.runtime.arrays import Array


class EquationsPoint(Point):
    def __init__(self, equations: Equations, y: Array) -> None:
        self.model, self.equations = equations.model, equations
        self.x = self.solve(equations.right_side(y))
        self._errors = y - equations.fitted(self.x)
        self.projected = equations.residuals.solve(self._errors)

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """C^-1 right."""

    @property
    def quadratic(self) -> float:
        """y'Py as a sum of squares, which neither cancels nor feels a small error in the solution."""
        return float(np.vdot(self._errors, self.projected) + np.vdot(self.x, self.equations.priors_times(self.x)))

    def project(self, f: Array) -> Array:
        equations = self.equations
        return equations.residuals.solve(f - equations.fitted(self.solve(equations.right_side(f))))

    def working(self, matrix: int, directions: Array) -> Array:
        groups = len(self.model.random)
        if matrix >= groups:
            return self.equations.residuals.derivative_times(matrix - groups, directions, self.projected[:, :, 0])
        pulled = self.pulled(self.equations.random[matrix], self.x, self.projected)
        return group_working(self.model, matrix, pulled[:, :, 0], directions)

    def pulled(self, block: RandomBlock, x: Array, projected: Array) -> Array:
        """K Z'Py. The solutions are that times G0, so unless G0 is singular it needs no product with K."""
        if block.is_rank_deficient:
            return block.effect.k_zt_times(projected)
        return per_level((block.g0_inverse @ _left_inverse(block.basis)).T, block.to_levels(block.of(x)))

    def solutions(self) -> list[Array]:
        return self.equations.solutions(self.x)

    def error_covariance_times(self, group: int, loads: Array) -> Array:
        block = self.equations.random[group]
        return block.values(self.solve(self.equations.right_side_for(block, loads)))


def _left_inverse(basis: Array) -> Array:
    scale = np.linalg.norm(basis, axis=1)
    scale[scale == 0] = 1
    return np.linalg.pinv(basis / scale[:, None]) / scale


def solve_augmented(
    equations: Equations, smooth: Preconditioner, f: Array, right: Array, tolerance: float, max_iterations: int
) -> Iterated:
    """The equations bordered with F, as if the update were one more fixed effect. Its unknowns come last.

    The solution at the data is taken off, which leaves ``right`` as the only right-hand side.
    """
    size = equations.size
    weighed = equations.residuals.solve(f)
    corner, border = inner_products(f, weighed), equations.wt_times(weighed)
    inverse = np.linalg.pinv(corner, hermitian=True)

    def multiply(x: Array) -> Array:
        top, bottom = x[:size], x[size:]
        return np.vstack([equations.multiply(top) + border @ bottom, border.T @ top + corner @ bottom])

    def precondition(r: Array) -> Array:
        return np.vstack([smooth(r[:size]), inverse @ r[size:]])

    with journal.phase("iterating"):
        return conjugate_gradients(
            multiply, precondition, np.append(np.zeros(size), right)[:, None], tolerance, max_iterations
        )
