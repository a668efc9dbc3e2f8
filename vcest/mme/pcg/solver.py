"""Solving the equations by PCG: for the breeding values, for many samples, or with a border."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vcest.linalg.krylov import IterationCallback, IterativeSolution, iterate, require_converged
from vcest.linalg.stopping import EnergyBound, EnergyEstimate
from vcest.mme.equations import Equations
from vcest.mme.pcg.errors import rule_for_solutions
from vcest.mme.pcg.right_side import RightSide
from vcest.mme.pcg.sharing import column_groups, lanes_for, share_groups
from vcest.mme.pcg.system import System
from vcest.mme.pcg.workspace import Workspace
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, aligned_zeros, padded_with_zeros

_MOST_ITERATIONS = 10_000
_MOST_FOR_FIXED = 60  # iterations


@dataclass
class ProductCount:
    """The products with C that some solvers have made, column by column."""

    total: int = 0


class PcgSolver:
    """One preconditioner for any number of right-hand sides.

    MPI ranks share the animals and records if they divide the markers, or if ``among_ranks``. All must then take part.
    """

    def __init__(
        self,
        equations: Equations,
        max_iterations: int = _MOST_ITERATIONS,
        products: ProductCount | None = None,
        among_ranks: bool = False,
    ) -> None:
        self.equations = equations
        self.products = products or ProductCount()
        self._max_iterations = max_iterations
        with journal.phase("preconditioning"):
            self._system = System(equations, among_ranks or equations.model.markers_are_divided)

    def solve_for_solutions(
        self,
        right: Floats | None,
        tolerance: float,
        start: Floats | None = None,
        watch: IterationCallback | None = None,
    ) -> IterativeSolution:
        """One column, until no random effect's level is off by more than ``tolerance`` standard deviations.

        Without a ``right`` side, it is that of the equations' own response.
        """
        system = self._system
        on_levels = {part.block: part.on_levels for part in system.parts if part.is_random}
        rule = rule_for_solutions(tolerance, on_levels, system.division.gathered)
        with journal.phase("iterating"):
            if start is not None and not all(part.is_random for part in system.parts):
                start = with_fitted_fixed(self.equations, start, tolerance)
            return self._solve(RightSide(right, self.equations.response if right is None else None), start, rule, watch)

    def solve(self, right: Floats, tolerance: float, start: Floats | None = None, surely: bool = False) -> Floats:
        """C^-1 ``right``, until each column's sqrt(e'Ce) is about ``tolerance``, or ``surely`` below it."""
        model = self.equations.model
        groups = column_groups(model, right.shape[1])
        lanes = lanes_for(model)

        def solve_group(columns: slice) -> IterativeSolution:
            rule = EnergyBound(tolerance) if surely else EnergyEstimate(tolerance)
            first = None if start is None else _in_lanes(start, columns, lanes)
            return self._solve(RightSide(_in_lanes(right, columns, lanes)), first, rule)

        with journal.phase("iterating"):
            outcomes = share_groups(model, solve_group, groups)
        solution = np.empty(right.shape)
        for columns, iterated in zip(groups, outcomes):
            count = columns.stop - columns.start
            solution[:, columns] = require_converged(iterated, "the equations")[:, :count]
            self.products.total += iterated.iterations * count
        return solution

    def _solve(
        self, right: RightSide, start: Floats | None, rule: EnergyBound, watch: IterationCallback | None = None
    ) -> IterativeSolution:
        system = self._system
        space = Workspace(right.lanes)
        x = None
        if start is not None and start.any():
            start = start.copy()
            start[self.equations.dropped] = 0
            x = system.unknowns(start)
        del start
        residual = aligned_zeros((system.size, space.lanes))
        system.find_residual(x, right, residual, space)
        x = aligned_zeros(residual.shape) if x is None else x

        def multiply(direction: Floats) -> Floats:
            space.is_rough = True
            product = system.multiply(direction, space)
            space.is_rough = False
            return product

        def refresh(x: Floats, residual: Floats) -> None:
            system.restore_ties(x)
            system.find_residual(x, right, residual, space)

        def report(iteration: int, error: float, current: Callable[[], Floats]) -> None:
            if watch:
                watch(iteration, error, lambda: system.outer_unknowns(current(), right, Workspace(space.lanes)))

        iterated = iterate(
            multiply,
            partial(system.precondition, space=space),
            x,
            residual,
            rule,
            self._max_iterations,
            report,
            refresh if system.works_in_single_precision else None,
            system.dots,
        )
        del residual
        return replace(iterated, solution=system.outer_unknowns(x, right, space))

    def approximately(self) -> Callable[[Floats], Floats]:
        """The preconditioner by itself, for one column of the whole equations."""
        system = self._system
        space = Workspace(1)
        residual = np.zeros((system.size, 1))

        def precondition(outer: Floats) -> Floats:
            right = RightSide(outer)
            system.find_residual(None, right, residual, space)
            return system.outer_unknowns(system.precondition(residual, space), right, space)

        return precondition

    def solve_bordered(self, border: Floats, corner: Floats, right: Floats, rule: EnergyBound) -> Floats | None:
        """The last unknowns of [C, B; B', ``corner``] [x; last] = [0; ``right``], or None if PCG fails."""
        system = self._system
        space = Workspace(1)
        zero = np.zeros((system.size, 1))
        inner_border = np.empty((border.shape[1], system.size, 1))
        corner = corner.copy()
        for column, outer in enumerate(border.T[:, :, None]):
            of_border = RightSide(np.ascontiguousarray(outer))
            system.find_residual(None, of_border, inner_border[column], space)
            corner[:, column] -= border.T @ system.outer_unknowns(zero, of_border, space)[:, 0]
        bt = inner_border[:, :, 0]
        corner_inverse = np.linalg.pinv(corner, hermitian=True)

        def multiply(unknowns: Floats) -> Floats:
            x, last = np.vsplit(unknowns, [system.size])
            return np.vstack([system.multiply(x, space) + bt.T @ last, bt @ x + corner @ last])

        def precondition(residual: Floats) -> Floats:
            first, last = np.vsplit(residual, [system.size])
            return np.vstack([system.precondition(first, space), corner_inverse @ last])

        residual = np.vstack([zero, right[:, None]])
        with journal.phase("iterating"):
            iterated = iterate(multiply, precondition, np.zeros(residual.shape), residual, rule, self._max_iterations)
        self.products.total += iterated.iterations
        return iterated.solution[system.size :, 0] if iterated.converged else None


def with_fitted_fixed(equations: Equations, x: Floats, tolerance: float) -> Floats:
    """The same random effects, with the fixed effects that suit them. Without those a good start would be wasted."""
    fixed = equations.without_random()
    improved = x.copy()
    if fixed.size:
        right = fixed.right_side(equations.response[:, :, None] - equations.fitted(x))
        improved[: fixed.size] += PcgSolver(fixed, _MOST_FOR_FIXED).solve_for_solutions(right, tolerance).solution
    return improved


def _in_lanes(values: Floats, columns: slice, lanes: int) -> Floats:
    if values.shape[1] == lanes == columns.stop - columns.start:
        return np.ascontiguousarray(values, float)
    is_one = columns.stop - columns.start == 1
    return padded_with_zeros(values[:, columns], (len(values), 1 if is_one else lanes))
