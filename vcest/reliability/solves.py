"""The two parts of the approximation that solve the true equations, a block of columns at a time."""

import copy
from collections.abc import Callable

import numpy as np

from vcest.linalg.krylov import conjugate_gradients, converged
from vcest.mme.equations import Block, Equations, within
from vcest.mme.preconditioner import Preconditioner
from vcest.mme.sampling import simulate
from vcest.pedigree.order import generations
from vcest.relationships.additive import Additive
from vcest.runtime import journal
from vcest.runtime.arrays import Array, spans

_NUMBERS = 16_000_000  # in a block of columns


def _solver(equations: Equations) -> Callable[[Array, float, Array | None], Array]:
    smooth, limit = Preconditioner(equations), equations.model.parameters.blup.max_iterations

    def solve(right: Array, tolerance: float, start: Array | None) -> Array:
        return converged(
            conjugate_gradients(equations.multiply, smooth, right, tolerance, limit, start), "the equations"
        )

    return solve


def block_width(equations: int) -> int:
    return int(np.clip(_NUMBERS // max(equations, 1), 2, 64))


def _right_side(equations: Equations, block: Block, loads: Array) -> Array:
    """For the combinations ``loads`` (levels, components, columns) of a group's effects."""
    right = np.zeros((equations.size, loads.shape[2]))
    block.of(right)[:] = block.from_levels(within(block.basis.T, loads))
    right[equations.dropped] = 0
    return right


def _with_others_known(equations: Equations, groups: list[int]) -> Equations:
    known, free = copy.copy(equations), np.zeros(equations.size, bool)
    for block in (equations.random[n] for n in groups):
        related = block.effect.related
        free[block.start : block.stop] = True
        free[block.numbers(related.size + np.arange(related.groups))] = False
    known.dropped = np.flatnonzero(~free)
    return known


def _trends(block: Block, root: Array) -> Array:
    """For each component, its mean and its slope on the generations."""
    related, deviations = block.effect.related, np.linalg.norm(root, axis=1)
    age = generations(related.a.known) if isinstance(related, Additive) else np.zeros(related.size)
    shapes = np.zeros((len(block.effect.levels), 2))
    shapes[: related.size, 0], shapes[: related.size, 1] = 1, (age - age.mean()) / (age.std() or 1)
    scales = np.diag(10 / related.size / np.where(deviations > 0, deviations, np.inf))
    return np.einsum("ls,ab->lasb", shapes, scales).reshape(len(shapes), len(scales), -1)


def shared_errors(
    equations: Equations, roots: list[Array], groups: list[int], draws: int, seed: int
) -> tuple[Array, Array]:
    """The part of the first group's error covariances that comes from not knowing the effects outside ``groups``.

    On simulated records, predict with the other effects estimated and with them known. The difference is
    independent of the second error, so its covariance is just what is to be added. What it shares with the
    population's mean and trend would put the same noise in all animals, so that part is solved for exactly.
    Returns the exact part and the sampled one.
    """
    model, block, rng = equations.model, equations.random[groups[0]], np.random.default_rng(seed)
    known, size = _with_others_known(equations, groups), block.effect.related.size
    total = np.zeros((size, block.effect.width, block.effect.width))
    if len(known.dropped) == len(equations.dropped):
        return total, total
    solve, solve_known = _solver(equations), _solver(known)

    def difference(right: Array, right_known: Array, tolerance: float) -> Array:
        first = solve_known(right_known, tolerance, None)
        return block.to_components(block.to_levels(block.of(solve(right, tolerance, first) - first)))[:size]

    trends = _trends(block, roots[groups[0]])
    images = difference(_right_side(equations, block, trends), _right_side(known, block, trends), 0.01)
    values, vectors = np.linalg.eigh(np.tensordot(trends[:size], images, ([0, 1], [0, 1])))
    whiten = vectors[:, values > 0.01] / np.sqrt(values[values > 0.01])
    trends, images = trends[:size] @ whiten, images @ whiten
    for span in spans(draws, block_width(equations.size)):
        journal.progress(f"sampling the other effects' errors: {span.start} of {draws}")
        effects, y = simulate(model, roots, rng, span.stop - span.start)
        for n in groups:
            model.random[n].spread(effects[n], y)
        right_known = known.right_side(y)
        for n in set(range(len(effects))) - set(groups):
            model.random[n].spread(effects[n], y)
        del effects
        gap = difference(equations.right_side(y), right_known, 0.5)
        gap -= np.tensordot(images, np.tensordot(trends, gap, ([0, 1], [0, 1])), 1)
        total += gap @ gap.transpose(0, 2, 1)
    return images @ images.transpose(0, 2, 1), total / draws


def exact_errors(equations: Equations, number: int, levels: Array, weights: Array, variances: Array) -> Array:
    """For each level, the error variance of its combination ``weights`` of components, whose own variance is given."""
    block, solve, errors = equations.random[number], _solver(equations), np.zeros(len(levels))
    for span in spans(len(levels), block_width(equations.size)):
        journal.progress(f"solving exactly for a sample: {span.start} of {len(levels)}")
        units = np.zeros((len(block.effect.levels), block.effect.width, span.stop - span.start))
        units[levels[span], :, np.arange(units.shape[2])] = weights[span] / np.sqrt(variances[span, None])
        right = _right_side(equations, block, units)
        errors[span] = np.einsum("ij,ij->j", right, solve(right, 0.04, None)) * variances[span]
    return errors
