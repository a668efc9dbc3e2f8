"""Iterative single-step (Legarra and Ducrocq 2012, eqs. 9 and 10).

Each round solves A22 phi = u2 and G gamma = u2, and then the pedigree equations with phi - gamma added to
their right-hand side. That is Richardson's iteration preconditioned by the pedigree equations, which
converges only if the relaxation is below 2 over its largest eigenvalue. Unless the user fixes the
relaxation, conjugate gradients choose the steps, and cannot diverge.
"""

import numpy as np

from vcest.blup.extended import pedigree_priors
from vcest.blup.solver import Pcg
from vcest.linalg.krylov import Iterated, Operator, Watch, conjugate_gradients, solve_closely
from vcest.mme.direct import analyse_equations, factorise
from vcest.mme.equations import Equations
from vcest.mme.iterative import iteration_cost
from vcest.mme.preconditioner import Preconditioner
from vcest.relationships.additive import Additive, SingleStep
from vcest.relationships.base import Prior
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost
from vcest.runtime.errors import ConvergenceError

MOST_EQUATIONS, _MOST_BYTES = 300_000, 3e8  # for which the pedigree equations are factorised


class Relaxed(Pcg):
    def cost(self) -> Cost:
        return iteration_cost(self.model, True, 1, 3000)

    def priors(self) -> list[Prior]:
        related = (effect.related for effect in self.model.random)
        return [k.solving_form() if isinstance(k, SingleStep) else k.operator(True) for k in related]

    def _pedigree_solver(self, roots: list[Array]) -> Operator:
        related = [effect.related for effect in self.model.random]
        if self.model.equations <= MOST_EQUATIONS and all(
            k.has_sparse_inverse or isinstance(k, SingleStep) for k in related
        ):
            priors = [(Additive(k.ids, k.a) if isinstance(k, SingleStep) else k).precision for k in related]
            equations = Equations(self.model, roots, priors=priors)
            if (analysis := analyse_equations(equations)).bytes <= _MOST_BYTES:
                return factorise(equations, analysis).solve
        equations = Equations(self.model, roots, priors=pedigree_priors(self.model))
        smooth = Preconditioner(equations)
        return lambda right: solve_closely(equations.multiply, smooth, right, "the pedigree equations")

    def iterate(self, equations: Equations, roots: list[Array], x: Array, watch: Watch) -> Iterated:
        pedigree, right, limit = self._pedigree_solver(roots), equations.right_side(), self.settings.max_iterations
        with journal.phase("iterating"):
            if self.settings.relaxation is None:
                return conjugate_gradients(equations.multiply, pedigree, right, self.tolerance, limit, x, watch)
            return _richardson(
                equations.multiply, pedigree, right, x, self.settings.relaxation, self.tolerance, limit, watch
            )


def _richardson(
    multiply: Operator,
    solve: Operator,
    right: Array,
    x: Array,
    relaxation: float,
    tolerance: float,
    limit: int,
    watch: Watch,
) -> Iterated:
    """The size r'M^-1 r falls at every round unless the iteration diverges."""
    residual, before, slowest, error = right - multiply(x), np.inf, 0.0, np.inf
    for rounds in range(limit + 1):
        step = solve(residual)
        size = float(np.sqrt(abs(np.vdot(residual, step))))
        if size > before * (1 + 1e-6) and size > 1e-3 * tolerance:
            largest = (1 + size / before) / relaxation
            raise ConvergenceError(
                f"iterative single-step diverges at blup.relaxation {relaxation:g}: "
                f"the residual grew in round {rounds}. "
                f"The relaxation must be below {2 / largest:.2g}, and perhaps much lower; without that key it "
                "is automatic."
            )
        slowest = max(slowest, min(size / before, 1 - 1e-9))
        error = size / np.sqrt(min((1 - slowest) / relaxation, 1))
        watch(rounds, error, x)
        if (error <= tolerance and rounds > 1) or rounds == limit or not size:
            break
        x, before = x + relaxation * step, size
        residual = residual - relaxation * multiply(step)
    return Iterated(x, rounds, float(error), bool(error <= tolerance))
