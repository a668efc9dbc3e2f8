"""Solving the true equations for a block of columns at a time, as the approximation and its check do."""

import numpy as np

from vcest.linalg.krylov import conjugate_gradients, require_converged
from vcest.mme.equations import Equations
from vcest.mme.preconditioner import Preconditioner
from vcest.runtime.arrays import Floats

_NUMBERS = 16_000_000  # in a block of columns


def block_width(equations: int) -> int:
    """How many columns are solved together."""
    return int(np.clip(_NUMBERS // max(equations, 1), 2, 64))


class BlockSolver:
    """PCG with one preconditioner for many right-hand sides."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._preconditioner = Preconditioner(equations)

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """C^-1 ``right``, until each column's error e has sqrt(e'Ce) below ``tolerance``."""
        limit = self.equations.model.parameters.blup.max_iterations
        iterated = conjugate_gradients(self.equations.multiply, self._preconditioner, right, tolerance, limit, start)
        return require_converged(iterated, "the equations")
