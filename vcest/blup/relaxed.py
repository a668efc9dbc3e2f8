"""Iterative single-step (Legarra and Ducrocq 2012, eqs. 9 and 10).

Each round solves A22 phi = u2 and G gamma = u2, and then the pedigree equations with phi - gamma added to
their right-hand side. That is Richardson's iteration preconditioned by the pedigree equations, which
converges only if the relaxation is below 2 over its largest eigenvalue. Unless the user fixes the
relaxation, conjugate gradients choose the steps, and cannot diverge.
"""

from functools import partial

import numpy as np

from vcest.blup.extended import pedigree_k_inverses
from vcest.blup.solver import Pcg
from vcest.linalg.krylov import IterationCallback, IterativeSolution, Operator, iterate, solve_closely
from vcest.mme.blocks import Block
from vcest.mme.direct import analyse_equations, factorise
from vcest.mme.equations import Equations
from vcest.mme.pcg.errors import rule_for_solutions
from vcest.mme.pcg.solver import PcgSolver, with_fitted_fixed
from vcest.model.model import Model
from vcest.params.schema.methods import Blup
from vcest.relationships.inverses import Inverse
from vcest.relationships.single_step.matrix import SingleStep
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import ConvergenceError

MOST_EQUATIONS = 300_000
"""For which the pedigree equations are factorised, if their factor takes no more than ``_MOST_BYTES``."""
_MOST_BYTES = 3e8


def _on_levels(block: Block, x: Floats) -> Floats:
    return block.to_levels(block.of(x))[:, :, 0]


class Relaxed(Pcg):
    """The single-step equations, preconditioned by an exact solve of the pedigree equations."""

    effort = 30.0  # with the inner solves

    def __init__(self, model: Model, settings: Blup) -> None:
        super().__init__(model, settings, markers=True)

    def k_inverses(self) -> list[Inverse]:
        relationships = (effect.relationship for effect in self.model.random)
        return [k.operator_by_solves() if isinstance(k, SingleStep) else k.operator(True) for k in relationships]

    def _pedigree_solver(self, roots: list[Floats]) -> Operator:
        """By a sparse factor if that is small, and otherwise by an inner iteration."""
        relationships = [effect.animals.without_genotypes() for effect in self.model.random]
        if self.model.equation_count <= MOST_EQUATIONS and all(k.has_sparse_inverse for k in relationships):
            equations = Equations.at(self.model, roots, k_inverses=[k.precision for k in relationships])
            analysis = analyse_equations(equations)
            if analysis.bytes <= _MOST_BYTES:
                return factorise(equations, analysis).solve
        equations = Equations.at(self.model, roots, k_inverses=pedigree_k_inverses(self.model))
        preconditioner = PcgSolver(equations).approximately()
        return lambda right: solve_closely(equations.multiply, preconditioner, right, "the pedigree equations")

    def iterate(
        self, equations: Equations, roots: list[Floats], x: Floats | None, watch: IterationCallback
    ) -> IterativeSolution:
        pedigree_solve = self._pedigree_solver(roots)
        right = equations.right_side()
        x = with_fitted_fixed(equations, np.zeros(right.shape) if x is None else x, self.tolerance)
        with journal.phase("iterating"):
            if self.settings.relaxation is not None:
                return self._richardson(equations, pedigree_solve, x, self.settings.relaxation, watch)
            blocks = [block for block in equations.random if block.rank]
            rule = rule_for_solutions(self.tolerance, {block: partial(_on_levels, block) for block in blocks})
            residual = right - equations.multiply(x)
            return iterate(equations.multiply, pedigree_solve, x, residual, rule, self.settings.max_iterations, watch)

    def _richardson(
        self, equations: Equations, pedigree_solve: Operator, x: Floats, relaxation: float, watch: IterationCallback
    ) -> IterativeSolution:
        """x += relaxation M^-1 r. The norm sqrt(r'M^-1 r) falls at every round unless the iteration diverges."""
        limit = self.settings.max_iterations
        residual = equations.right_side() - equations.multiply(x)
        previous_norm = np.inf
        slowest_rate = 0.0
        error = np.inf
        for rounds in range(limit + 1):
            step = pedigree_solve(residual)
            norm = float(np.sqrt(abs(np.vdot(residual, step))))
            rate = norm / previous_norm
            if rate > 1 + 1e-6 and norm > 1e-3 * self.tolerance:
                largest_eigenvalue = (1 + rate) / relaxation
                raise ConvergenceError(
                    f"iterative single-step diverges at blup.relaxation {relaxation:g}: the residual grew in round "
                    f"{rounds}. The relaxation must be below {2 / largest_eigenvalue:.2g}, and perhaps much lower; "
                    "without that key it is automatic."
                )
            slowest_rate = max(slowest_rate, min(rate, 1 - 1e-9))
            least_eigenvalue = min((1 - slowest_rate) / relaxation, 1)
            error = norm / np.sqrt(least_eigenvalue)
            watch(rounds, error, partial(np.copy, x))
            if (error <= self.tolerance and rounds > 1) or rounds == limit or not norm:
                break
            x = x + relaxation * step
            residual = residual - relaxation * equations.multiply(step)
            previous_norm = norm
        return IterativeSolution(x, rounds, float(error), bool(error <= self.tolerance))
