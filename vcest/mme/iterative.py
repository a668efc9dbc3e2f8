"""The equations solved by iteration on the data."""

import copy

import numpy as np

from vcest.linalg.krylov import Iterated, Watch, conjugate_gradients, reporting
from vcest.mme.equations import Equations
from vcest.mme.preconditioner import Preconditioner
from vcest.model.model import Model
from vcest.runtime import journal, memory, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost, arithmetic, streaming


def solve_iteratively(
    equations: Equations,
    right: Array,
    tolerance: float,
    max_iterations: int,
    start: Array | None = None,
    watch: Watch | None = None,
) -> Iterated:
    with journal.phase("preconditioning"):
        precondition = Preconditioner(equations)
    with journal.phase("iterating"):
        return conjugate_gradients(
            equations.multiply, precondition, right, tolerance, max_iterations, start, watch or reporting("PCG")
        )


def iteration_cost(model: Model, markers: bool, columns: int, iterations: int) -> Cost:
    values, terms = (
        model.observations.y.size,
        sum(len(term.component) for effect in model.effects for term in effect.terms),
    )
    total = streaming((100.0 * model.equations + 24 * values * (2 + terms)) * columns * iterations + 3e6 * iterations)
    for effect in model.random:
        total += effect.related.operator_cost(markers, columns * effect.width, iterations)
    blocks = sum(len(effect.levels) * effect.width**2 for effect in model.effects)
    return total + arithmetic(0, 3 * blocks + (11 * model.equations + 3 * values) * columns)


def cheaper_form(model: Model, columns: int, iterations: int) -> tuple[bool, Cost]:
    """Whether to iterate with marker effects rather than G^-1, and the cost of the choice."""
    markers, regular = (iteration_cost(model, form, columns, iterations) for form in (True, False))
    fits = ranks.count() == 1 and memory.in_use() + regular.peak < 0.7 * memory.limit()
    return (False, regular) if fits and regular.seconds < markers.seconds else (True, markers)


def starting_point(equations: Equations, random: list[Array] | None = None) -> Array:
    """Unknowns with these values of the groups (levels by components), or none, and fixed effects that suit them."""
    x, y = np.zeros((equations.size, 1)), equations.model.observations.y[:, :, None]
    if random is not None:
        for block, u in zip(equations.random, random):
            assert block.prior
            block.of(x)[:, :, 0] = block.prior.unknowns(u @ np.linalg.pinv(block.basis).T) if block.rank else 0
        x[equations.dropped] = 0
        y = y - equations.fitted(x)
    fixed = copy.copy(equations)
    fixed.blocks = equations.blocks[: len(equations.model.fixed)]
    fixed.dropped = equations.dropped[equations.dropped < fixed.size]
    if fixed.size:
        x[: fixed.size] = conjugate_gradients(
            fixed.multiply, Preconditioner(fixed), fixed.right_side(y), 1.0, 8
        ).solution
    return x
