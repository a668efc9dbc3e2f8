"""The equations solved by preconditioned conjugate gradients (PCG), with iteration on the data."""

from collections.abc import Sequence

import numpy as np

from vcest.linalg.krylov import IterationCallback, IterativeSolution, conjugate_gradients, reporting
from vcest.mme.equations import Equations
from vcest.mme.preconditioner import Preconditioner
from vcest.model.model import Model
from vcest.runtime import journal, memory, ranks
from vcest.runtime.arrays import Floats
from vcest.runtime.cost import Cost, arithmetic, streaming

# The tolerance and the most iterations for the fixed effects' starting values. Beside earlier solutions of the random
# effects they have to be as good as those, or the start is wasted.
_COLD_START = (1.0, 8)
_WARM_START = (1e-6, 60)


def operator_equations(model: Model, roots: Sequence[Floats], markers: bool, components: bool = False) -> Equations:
    """The equations with priors that suit iteration; with ``markers``, marker effects take the place of G^-1."""
    priors = [effect.relationship.operator(markers) for effect in model.random]
    return Equations.at(model, roots, components, priors)


def solve_iteratively(
    equations: Equations,
    right: Floats,
    tolerance: float,
    max_iterations: int,
    start: Floats | None = None,
    watch: IterationCallback | None = None,
) -> IterativeSolution:
    """C^-1 ``right``, until each column's error e has sqrt(e'Ce) below ``tolerance``."""
    with journal.phase("preconditioning"):
        preconditioner = Preconditioner(equations)
    with journal.phase("iterating"):
        return conjugate_gradients(
            equations.multiply, preconditioner, right, tolerance, max_iterations, start, watch or reporting("PCG")
        )


def iteration_cost(model: Model, markers: bool, columns: int, iterations: int) -> Cost:
    """Of PCG on so many columns. An iteration passes over the unknowns, and over the records once for each term."""
    values = model.observations.y.size
    coefficients = sum(len(term.component) for effect in model.effects for term in effect.terms)
    bytes_a_column = 100.0 * model.equation_count + 24 * values * (2 + coefficients)
    total = streaming((bytes_a_column * columns + 3e6) * iterations)
    for effect in model.random:
        total += effect.relationship.operator_cost(markers, columns * effect.width, iterations)
    preconditioner = sum(len(effect.levels) * effect.width**2 for effect in model.effects)
    vectors = (11 * model.equation_count + 3 * values) * columns
    return total + arithmetic(0, 3 * preconditioner + vectors)


def cheaper_form(model: Model, columns: int, iterations: int) -> tuple[bool, Cost]:
    """Whether to iterate with marker effects rather than G^-1, and the cost of the choice."""
    with_markers = iteration_cost(model, True, columns, iterations)
    regular = iteration_cost(model, False, columns, iterations)
    regular_fits = ranks.count() == 1 and memory.in_use() + regular.peak < 0.7 * memory.limit()
    if regular_fits and regular.seconds < with_markers.seconds:
        return False, regular
    return True, with_markers


def starting_point(equations: Equations, random: list[Floats] | None = None) -> Floats:
    """Unknowns with these values of the random effects, or with zeros, and with fixed effects that suit them.

    ``random`` has levels by components for each random effect.
    """
    x = np.zeros((equations.size, 1))
    y = equations.response[:, :, None]
    if random is not None:
        for block, u in zip(equations.random, random):
            if block.rank:
                block.of(x)[:, :, 0] = block.prior.unknowns_near(u @ np.linalg.pinv(block.basis).T)
        x[equations.dropped] = 0
        y = y - equations.fitted(x)
    fixed = equations.without_random()
    if fixed.size:
        limits = _COLD_START if random is None else _WARM_START
        iterated = conjugate_gradients(fixed.multiply, Preconditioner(fixed), fixed.right_side(y), *limits)
        x[: fixed.size] = iterated.solution
    return x
