"""Approximate prediction errors, for equations that are too large to invert.

Bermann, Lourenco and Misztal (2022) absorb the fixed effects into a diagonal, which is where most of their error comes
from. Here ``local_errors`` takes the fixed and other shared effects as known, ``shared_errors`` samples what their
errors add, and ``audit`` checks the sum against exact values for some animals.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import pandas as pd

from vcest.linalg.rows import combine
from vcest.linalg.stacks import transformed
from vcest.mme.iterative import cheaper_form, operator_equations
from vcest.mme.pcg.sharing import lanes_for
from vcest.mme.pcg.solver import PcgSolver
from vcest.model.model import Model
from vcest.params.schema.methods import Reliability
from vcest.reliability.audit import audit, sample_size, strata
from vcest.reliability.block_inverse import block_inverse_cost
from vcest.reliability.calibration import Calibration
from vcest.reliability.denominators import denominators
from vcest.reliability.information import absorbed_effects, sort_terms
from vcest.reliability.local_errors import local_errors
from vcest.reliability.method import ErrorsFound, PredictionErrors, ReliabilityMethod, genetic_base
from vcest.reliability.origins import BasePopulations, Origin
from vcest.reliability.shared_errors import SharedErrors
from vcest.reliability.smoothing import Predictors, smooth
from vcest.runtime import journal, memory
from vcest.runtime.arrays import Floats, Indices, rounded_up
from vcest.runtime.cost import Cost, arithmetic, passes

_DRAWN_EQUATIONS = 6_000_000  # over all draws: the more animals, the fewer draws a regression over them needs
_NANOSECONDS_AN_ENTRY = 5000  # of a level's matrix, over all the sweeps
_SHARE_OF_A_SOLVE = 0.25  # of the iterations for breeding values, that a draw or a check needs

# Matrices (components, components) for each level that are in memory at one time.
_STACKS_FOR_FAMILIES = 12
_STACKS_BESIDE_BLOCK_INVERSE = 8
_STACKS_BESIDE_SOLVES = 4  # the second preconditioner included


def _usual_draws(model: Model) -> int:
    """They fill the lanes."""
    return rounded_up(int(np.clip(_DRAWN_EQUATIONS // model.equation_count // 8 * 8, 8, 256)), lanes_for(model))


class Approximation(ReliabilityMethod):
    """For these random effects of the model."""

    def __init__(self, model: Model, effects: list[int], settings: Reliability, base: Indices) -> None:
        self._base = base
        self._effects = effects
        self._settings = settings
        self._draws = settings.draws or _usual_draws(model)
        sampled = 0 if self._settings.pedigree_reliabilities else 2 * self._draws
        checked = sum(sample_size(model, number, settings.sample) * model.random[number].width for number in effects)
        self._solves = sampled * len(effects) + checked
        self._model = model
        if self._solves:
            relationships = {effect.relationship for effect in model.random}
            rough = {relationship: relationship.in_single_precision() for relationship in relationships}
            self._model = model.with_relationships([rough[effect.relationship] for effect in model.random])

    @cached_property
    def _cheaper_form(self) -> tuple[bool, Cost]:
        """Whether marker effects should take the place of G^-1, and the cost of all the solves."""
        if not self._solves:
            return False, Cost()
        return cheaper_form(self._model, _SHARE_OF_A_SOLVE * self._solves, set_ups=1 + len(self._effects))

    def cost(self) -> Cost:
        """Of the local errors, the predictors and the solves, of which each frees most of its memory for the next."""
        total = Cost()
        most_entries = 0
        for number in self._effects:
            effect = self._model.random[number]
            entries = len(effect.levels) * effect.width**2
            most_entries = max(most_entries, entries)
            total += arithmetic(0, _STACKS_FOR_FAMILIES * entries)
            if effect.animals.pedigree:
                total += passes(_NANOSECONDS_AN_ENTRY * entries)
            if effect.animals.genotyped or not (effect.animals.pedigree or effect.is_independent):
                g = effect.animals.genotyped.g if effect.animals.genotyped else effect.relationship
                held = arithmetic(0, held=_STACKS_BESIDE_BLOCK_INVERSE * entries)
                total += (held + block_inverse_cost(g, effect.width)).released()
        _, of_solves = self._cheaper_form
        return total + arithmetic(0, held=_STACKS_BESIDE_SOLVES * most_entries) + of_solves

    def run(self, roots: list[Floats]) -> ErrorsFound:
        """The equations are set up when they are first needed: after the block inverse, which needs much memory."""

        @cache
        def solver() -> PcgSolver:
            markers, _ = self._cheaper_form
            return PcgSolver(operator_equations(self._model, roots, markers))

        for number in self._effects:
            sort_terms(self._model, number)
        errors = {number: self._errors(number, roots, solver) for number in self._effects}
        check = None
        if self._settings.sample != 0:
            check = pd.concat(audit(solver(), self._settings, number, errors[number]) for number in self._effects)
        return ErrorsFound(errors, check, {"seed": self._settings.seed, "draws": self._draws})

    def _errors(self, number: int, roots: list[Floats], solver: Callable[[], PcgSolver]) -> PredictionErrors:
        """Of one random effect."""
        model = self._model
        effect = model.random[number]
        relationship = effect.relationship
        root = roots[number]
        levels = relationship.size
        k = denominators(relationship, self._settings, exact=False)
        base = genetic_base(model, number, self._base)
        if not root.size:
            no_errors = np.zeros((levels, effect.width, effect.width))
            return PredictionErrors(no_errors, k, no_errors if base else None)
        local = local_errors(model, self._settings, number, roots, k)
        is_supplied = bool(effect.animals.pedigree and self._settings.pedigree_reliabilities)
        if is_supplied and not base:
            return PredictionErrors(transformed(root, local.covariances), k)

        animals_by_stratum = list(strata(effect.animals).values())
        predictors = calibration = None
        if not is_supplied:
            with journal.phase("pedigree reliabilities"):
                predictors = Predictors(model, number, roots, local.covariances)
            if not local.is_exact:
                parents = effect.animals.pedigree.known if effect.animals.pedigree else None
                are_true = self._settings.denominator == "h"
                calibration = Calibration(local, root, k, are_true, animals_by_stratum, parents)
        memory.release_after(levels)
        origins: list[Origin] = [BasePopulations(relationship), *([base] if base else [])]
        with journal.phase("sampling"):
            shared = SharedErrors(solver(), roots, [number, *absorbed_effects(model, number)])
            exact, sampled = shared.draw(
                origins, self._draws, self._settings.seed, calibration.observe if calibration else None
            )
            if base:
                to_base = base.covariance_change(effect.width, shared.known_covariance_times)
                to_base += transformed(root, exact[1] + sampled[1] - exact[0] - sampled[0])
            del shared
        memory.release_after(levels)

        with journal.phase("calibrating"):
            if predictors:
                smooth(sampled[0], self._draws, predictors, animals_by_stratum)
            covariances = transformed(root, local.covariances)
            if calibration:
                calibration.apply(covariances)
            del predictors, calibration, local
            if not is_supplied:
                combine(np.add, covariances, transformed(root, exact[0][:levels] + sampled[0][:levels]), covariances)
        return PredictionErrors(covariances, k, covariances + to_base[:levels] if base else None)
