"""What it adds to the prediction errors that the fixed effects, base populations and other shared effects are unknown.

On simulated records, predict a random effect with the shared effects estimated, and with them known. The difference,
the *gap*, is independent of the second prediction's error, so its covariance is just what is to be added.

A few directions, such as the population's mean and trend, carry much of the gap and would put the same noise in all
animals. The gap's covariance with those is solved for exactly, and only the rest is sampled.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from vcest.linalg.stacks import per_level, transposed
from vcest.mme.equations import Equations
from vcest.mme.pcg.sharing import block_columns, lanes_for, share_groups
from vcest.mme.pcg.solver import PcgSolver
from vcest.mme.sampling import simulate
from vcest.pedigree.order import generations
from vcest.reliability.origins import BasePopulations, Origin
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices, spans

# In the energy norm of the equations.
_DIRECTION_TOLERANCE = 0.01
_DRAW_TOLERANCE = 0.5

_MANY_EQUATIONS = 50_000  # beyond these, a draw's tolerance is for each equation


def _draw_tolerance(equations: int) -> float:
    """The error sqrt(e'Ce) at which the solves for a draw may stop.

    e'Ce is a sum over the equations, and a draw's error is spread over them all. So among many it is held to the same
    amount for each. Otherwise the largest runs would be solved the most closely.
    """
    return _DRAW_TOLERANCE * math.sqrt(max(equations / _MANY_EQUATIONS, 1))


@dataclass(frozen=True)
class GapCovariances:
    """Each is (levels, components, components)."""

    exact: Floats
    sampled: Floats


@dataclass(frozen=True)
class ErrorDraws:
    """What the simulated records show."""

    gaps: list[GapCovariances]  # for each origin
    local_errors: list[Floats]  # for each stratum and draw, the mean e e' with the shared effects known


class SharedErrors:
    """For the first of the random effects ``local``. All effects outside these are the shared ones."""

    def __init__(self, solver: PcgSolver, roots: list[Floats], local: list[int]) -> None:
        self._solver = solver
        self._equations = solver.equations
        self._roots = roots
        self._local = local
        self._block = self._equations.random[local[0]]
        self._base_populations = BasePopulations(self._block.effect.relationship)
        self._known_solver = PcgSolver(self._with_shared_known())

    def _with_shared_known(self) -> Equations:
        """The equations with the shared effects held at zero."""
        is_known = np.ones(self._equations.size, bool)
        for number in self._local:
            block = self._equations.random[number]
            is_known[block.start : block.stop] = False
            is_known[block.numbers(block.effect.animals.base_populations)] = True
        return replace(self._equations, dropped=np.flatnonzero(is_known))

    def known_covariance_times(self, loads: Floats) -> Floats:
        """The error covariance matrix with the shared effects known, times loads (levels, components, columns)."""
        right = self._known_solver.equations.right_side_for(self._block, loads)
        scale = np.linalg.norm(self._roots[self._local[0]].T @ loads, axis=(0, 1))
        scale = np.where(scale > 0, scale, 1)
        return self._block.values(self._known_solver.solve(right / scale, _DIRECTION_TOLERANCE)) * scale

    def draw(self, origins: list[Origin], strata: list[Indices], draws: int, seed: int) -> ErrorDraws:
        """The gap's covariances, with the values measured from each of these origins, and the strata's errors."""
        effect = self._block.effect
        shape = (len(effect.levels), effect.width, effect.width)
        if len(self._known_solver.equations.dropped) == len(self._equations.dropped):
            return ErrorDraws([GapCovariances(np.zeros(shape), np.zeros(shape)) for _ in origins], [])
        directions, images = self._exact_directions(self._mean_and_trend())
        model = self._equations.model

        def sum_over(group: slice) -> tuple[list[Floats], list[Floats]]:
            gap, errors = self._simulated_gap(np.random.default_rng([seed, group.start]), group.stop - group.start)
            gap -= images @ np.tensordot(directions, gap, ([0, 1], [0, 1]))
            means = [_mean_products(errors[animals]) for animals in strata]
            return [_outer_products(origin.deviations(gap)) for origin in origins], means

        groups = list(spans(draws, lanes_for(model)))
        totals = np.zeros((len(origins), *shape))
        means_by_group = []
        for some in spans(len(groups), block_columns(model) // lanes_for(model)):
            journal.progress(f"sampling the other effects' errors: {groups[some.start].start} of {draws} draws")
            for sums, means in share_groups(model, sum_over, groups[some]):
                totals += sums
                means_by_group.append(means)
        gaps = [
            GapCovariances(_outer_products(origin.deviations(images)), total / draws)
            for total, origin in zip(totals, origins)
        ]
        return ErrorDraws(gaps, [np.concatenate(means) for means in zip(*means_by_group)])

    def _mean_and_trend(self) -> Floats:
        """Loads that give ten times each component's mean and its slope on the generations, in genetic SD."""
        effect = self._block.effect
        size = effect.relationship.size
        pedigree = effect.animals.pedigree
        generation = generations(pedigree.known) if pedigree else np.zeros(size)
        shapes = np.zeros((len(effect.levels), 2))
        shapes[:size, 0] = 1
        shapes[:size, 1] = (generation - generation.mean()) / (generation.std() or 1)
        genetic_sd = np.linalg.norm(self._roots[self._local[0]], axis=1)
        scales = np.diag(10 / size / np.where(genetic_sd > 0, genetic_sd, np.inf))
        return np.einsum("ls,ab->lasb", shapes, scales).reshape(len(shapes), effect.width, -1)

    def _exact_directions(self, loads: Floats) -> tuple[Floats, Floats]:
        """Combinations of these loads on u - Qg whose gaps are independent with variance 1, as loads on u.

        Also returns their images: the covariance of every level's gap with each.
        """
        loads = self._base_populations.loads_on_levels(loads)
        right = self._equations.right_side_for(self._block, loads)
        known_right = self._known_solver.equations.right_side_for(self._block, loads)
        if_known = self._known_solver.solve(known_right, _DIRECTION_TOLERANCE)
        images = self._block.values(self._solver.solve(right, _DIRECTION_TOLERANCE, if_known) - if_known)
        variances, axes = np.linalg.eigh(np.tensordot(loads, images, ([0, 1], [0, 1])))
        is_resolved = variances > _DIRECTION_TOLERANCE
        whiten = axes[:, is_resolved] / np.sqrt(variances[is_resolved])
        return loads @ whiten, images @ whiten

    def _simulated_gap(self, rng: np.random.Generator, columns: int) -> tuple[Floats, Floats]:
        """For new records from the model: the gap in the effect's values, and their errors with the shared known."""
        model = self._equations.model
        known = self._known_solver.equations
        effects, y = simulate(model, self._roots, rng, columns)
        for number in self._local:
            model.random[number].z_times(effects[number], y)
        populations = self._population_unknowns(effects[self._local[0]])
        known_right = known.right_side(y)
        if populations is not None:
            known_right -= known.multiply(populations)
        for number, effect in enumerate(model.random):
            if number not in self._local:
                effect.z_times(effects[number], y)
        truth = effects[self._local[0]]
        del effects
        tolerance = _draw_tolerance(model.equation_count)
        if_known = self._known_solver.solve(known_right, tolerance)
        if populations is not None:
            if_known += populations
        if_estimated = self._solver.solve(self._equations.right_side(y), tolerance, if_known)
        known_values = self._block.values(if_known)
        return self._block.values(if_estimated) - known_values, truth - known_values

    def _population_unknowns(self, u: Floats) -> Floats | None:
        """Unknowns with the base populations' true values, and zeros elsewhere. Fixed ones are simulated as zero."""
        pedigree = self._block.effect.animals.pedigree
        if pedigree is None or not (pedigree.metafounder_count or pedigree.has_random_upg):
            return None
        x = np.zeros((self._equations.size, u.shape[2]))
        levels = pedigree.base_populations
        self._block.of(x)[levels] = per_level(np.linalg.pinv(self._block.basis), u[levels])
        return x


def _outer_products(values: Floats) -> Floats:
    """For each level, the sum over the columns of v v'."""
    return values @ transposed(values)


def _mean_products(values: Floats) -> Floats:
    """For each column, the mean over the levels of v v'."""
    by_column = np.ascontiguousarray(values.transpose(2, 1, 0))
    return by_column @ transposed(by_column) / max(len(values), 1)
