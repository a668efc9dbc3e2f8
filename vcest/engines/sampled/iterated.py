"""An evaluation in which every solve is by PCG, and only as close as its use needs."""

from dataclasses import dataclass

import numpy as np

from vcest.engines.base import SAMPLE_TOLERANCE, Directions, Traces, inner_products
from vcest.engines.correlations import correlation_quadratic_forms
from vcest.engines.henderson import MmeEvaluation, k_zt_py, solve_augmented
from vcest.linalg.stacks import transposed
from vcest.linalg.stopping import EnergyEstimate
from vcest.mme.blocks import RandomBlock
from vcest.mme.information import information_blocks
from vcest.mme.pcg.sharing import block_columns
from vcest.mme.pcg.solver import PcgSolver
from vcest.model.residuals.base import Residuals
from vcest.runtime.arrays import Floats, spans

DATA_TOLERANCE = 5e-3
"""The error of a solve for the data, in standard errors."""

# F'PF is off by the square of a solve's error.
_INFORMATION_TOLERANCE = 0.03
_SIMULATED_INFORMATION_TOLERANCE = 0.1  # for directions that are about a standard error long

_CLOSE_TOLERANCE = 1e-5  # as a share of the solution
_STEP_ERROR = 0.03  # as a share of the step


@dataclass(frozen=True)
class TightSolver:
    """A solver whose tolerances are tightened where a component has little variance, and so small solutions."""

    solver: PcgSolver
    tightening: float

    @classmethod
    def of(cls, solver: PcgSolver) -> "TightSolver":
        equations = solver.equations
        return cls(solver, min((_tightening(block, equations.residuals) for block in equations.random), default=1.0))

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        return self.solver.solve(right, tolerance * self.tightening, start)


def _tightening(block: RandomBlock, residuals: Residuals) -> float:
    if not block.rank:
        return 1.0
    if block.is_rank_deficient:
        return 0.01
    least_information = np.linalg.eigvalsh(information_blocks(block, residuals).mean(0))[0]
    return float(np.clip(10 * np.sqrt(abs(least_information)), 1e-4, 1))


class IteratedEvaluation(MmeEvaluation):
    """It has no likelihood, and by itself no traces."""

    log_likelihood = np.nan

    def __init__(self, tight: TightSolver, y: Floats, x: Floats) -> None:
        self.tight = tight
        super().__init__(tight.solver.equations, y, x)

    def traces(self, tolerance: float = SAMPLE_TOLERANCE) -> Traces:
        raise NotImplementedError

    def solve(self, right: Floats) -> Floats:
        return self.tight.solve(right, DATA_TOLERANCE)

    def solve_closely(self, right: Floats) -> Floats:
        precondition = self.tight.solver.approximately()
        norms = np.sqrt([np.vdot(column, precondition(column.copy())) for column in right.T[:, :, None]])
        return self.tight.solver.solve(right / norms, _CLOSE_TOLERANCE) * norms

    def solve_augmented(self, f: Floats, right: Floats) -> Floats | None:
        return solve_augmented(self.tight.solver, f, right, EnergyEstimate(DATA_TOLERANCE, _STEP_ERROR))

    def absorb(self, f: Floats, tolerance: float = _INFORMATION_TOLERANCE) -> Floats:
        """F'PF as E'R^-1 E + U'G^-1 U, which does not feel a small error in the solutions."""
        equations = self.equations
        x = self.tight.solve(equations.right_side(f), tolerance)
        errors = f - equations.fitted(x)
        return inner_products(errors, equations.residuals.solve(errors)) + x.T @ equations.priors_times(x)

    def quadratic_forms(self, y: Floats, x: Floats) -> list[Floats]:
        """The S of y'P dV P y, for each matrix and correlation parameter, and each column of y with its solutions x."""
        equations = self.equations
        on_levels = [block.to_levels(block.of(x)) for block in equations.blocks]
        projected = equations.residuals.solve(y - equations.to_records(on_levels, x.shape[1]))
        of_effects = []
        for block, u in zip(equations.random, on_levels[len(equations.fixed) :]):
            zt_py = block.effect.zt_times(projected)
            s = np.einsum("lac,lbc->cab", zt_py, k_zt_py(block, u, projected))
            of_effects.append((s + transposed(s)) / 2)
        g0 = [block.g0 for block in equations.random]
        of_correlations = correlation_quadratic_forms(self.model, g0, equations.residuals, projected)
        return [*of_effects, *equations.residuals.quadratic_forms(projected), *of_correlations]

    def mean_products(self, y: Floats, x: Floats, directions: Directions) -> Floats:
        """The mean of F'PF over the columns of other data y with the solutions x."""
        count = sum(len(of_matrix) for _, of_matrix in directions)
        total = np.zeros((count, count))
        for some in spans(x.shape[1], block_columns(self.model) // count):
            variates = []
            for c in range(some.start, some.stop):
                evaluation = IteratedEvaluation(self.tight, y[:, :, c : c + 1], np.ascontiguousarray(x[:, c : c + 1]))
                variates += [evaluation.working_variates(*of_matrix) for of_matrix in directions]
            products = self.absorb(np.concatenate(variates, axis=2), _SIMULATED_INFORMATION_TOLERANCE)
            total += sum(products[block, block] for block in spans(len(products), count))
        return total / x.shape[1]
