"""Records that count for their animals, but not for the marker effects.

The reference population is solved first, without them. That gives the solutions x, the marker effects, and the values
of all other genotyped animals, which then stay as they are. The rest moves by the d of the pedigree model's equations

    C d = W'R^-1 e - W0'R0^-1 e0,

where e = y - W x, and 0 marks the reference's records. This is the second step of Legarra and Ducrocq's (2012) special
case, with the genomic part of H^-1 held at the reference's solution. Nothing flows back, and both systems are positive
definite, so each converges as any other run does.
"""

from dataclasses import replace

import numpy as np

from vcest.blup.extended import pedigree_k_inverses
from vcest.blup.progress import Progress
from vcest.blup.solver import Solved, wanted_tolerance
from vcest.mme.equations import Equations
from vcest.mme.pcg.solver import PcgSolver
from vcest.model.model import Model
from vcest.params.schema.methods import Blup
from vcest.runtime.arrays import Floats, Indices


def with_own_records(model: Model, reference: Model, settings: Blup, roots: list[Floats], solved: Solved) -> Solved:
    """The solutions of ``model``, from those of its ``reference``, which lacks the withheld observations."""
    equations = Equations.at(model, roots, k_inverses=pedigree_k_inverses(model))
    equations = replace(equations, dropped=np.union1d(equations.dropped, _held_equations(equations)))
    errors = (model.observations.y - model.fitted_values(solved.solutions))[:, :, None]
    right = equations.wt_times(equations.residuals.solve(errors) - reference.residuals_at(roots).solve(errors))
    tolerance = wanted_tolerance(settings)
    progress = Progress("adding the withheld records", tolerance, None)
    iterated = PcgSolver(equations, settings.max_iterations).solve_for_solutions(right, tolerance, watch=progress.watch)
    solutions: list[Floats] = [x + d for x, d in zip(solved.solutions, equations.solutions(iterated.solution))]
    if solved.iterated:
        iterated = replace(
            iterated,
            iterations=iterated.iterations + solved.iterated.iterations,
            error=iterated.error + solved.iterated.error,
            converged=iterated.converged and solved.iterated.converged,
        )
    return replace(solved, solutions=solutions, iterated=iterated)


def _held_equations(equations: Equations) -> Indices:
    """Of the base populations, of the genotyped animals without withheld records, and of effects from markers alone."""
    model = equations.model
    assert model.withheld is not None
    held = []
    for block in equations.random:
        parts = block.effect.animals
        if parts.genotyped:
            chosen = block.effect.direct_term.level[(model.withheld & model.observations.observed).any(1)]
            others = np.setdiff1d(parts.genotyped.levels, chosen)
            held.append(block.numbers(np.concatenate([others, parts.base_populations])).ravel())
        elif parts.markers:
            held.append(block.numbers().ravel())
    return np.concatenate(held)
