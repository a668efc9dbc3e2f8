"""Approximate prediction errors, for equations that are too large to invert.

Bermann, Lourenco and Misztal (2022) absorb the fixed effects into a diagonal, which is where most of their error comes
from. Here ``local_errors`` takes the fixed and other shared effects as known, ``shared_errors`` samples what their
errors add, and ``audit`` checks the sum against exact values for some animals.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import pandas as pd

from vcest.mme.iterative import cheaper_form, operator_equations
from vcest.mme.pcg.solver import PcgSolver
from vcest.model.model import Model
from vcest.params.schema.methods import Reliability
from vcest.reliability.audit import audit, sample_size, strata
from vcest.reliability.block_inverse import block_inverse_cost
from vcest.reliability.calibration import calibrated
from vcest.reliability.denominators import denominators
from vcest.reliability.information import absorbed_effects, sort_terms
from vcest.reliability.local_errors import local_errors
from vcest.reliability.method import ErrorsFound, PredictionErrors, ReliabilityMethod, genetic_base
from vcest.reliability.origins import BasePopulations, Origin
from vcest.reliability.shared_errors import SharedErrors
from vcest.reliability.smoothing import predictors, smoothed
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.cost import Cost, arithmetic, streaming

_SHARE_OF_A_SOLVE = 0.3  # of the iterations for breeding values, that a draw or a check needs

# The most matrices (components, components) for each level that are in memory at one time.
_STACKS_FOR_LOCAL_ERRORS = 16
_STACKS_FOR_SMOOTHING = 28  # the draws' sums and the preconditioners included


class Approximation(ReliabilityMethod):
    """For these random effects of the model."""

    def __init__(self, model: Model, effects: list[int], settings: Reliability, base: Indices) -> None:
        self._base = base
        self._effects = effects
        self._settings = settings
        self._draws = self._settings.draws or int(np.clip(1e6 // model.equation_count, 32, 128))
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
        """The solves come first, since what they hold may be in memory throughout."""
        _, total = self._cheaper_form
        after_solves = self._solves > 0
        stacks = _STACKS_FOR_LOCAL_ERRORS if self._settings.pedigree_reliabilities else _STACKS_FOR_SMOOTHING
        for number in self._effects:
            effect = self._model.random[number]
            relationship = effect.relationship
            entries = len(effect.levels) * effect.width**2
            total += arithmetic(0, stacks * entries)
            if effect.animals.pedigree:
                total += streaming(6e4 * entries)
            if effect.animals.genotyped:
                total += block_inverse_cost(effect.animals.genotyped.g, effect.width, after_solves).released()
            elif not effect.animals.pedigree and not effect.is_independent:
                total += block_inverse_cost(relationship, effect.width, after_solves).released()
        return total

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
        whitened = local_errors(model, self._settings, number, roots, k)
        is_supplied = bool(effect.animals.pedigree and self._settings.pedigree_reliabilities)
        if is_supplied and not base:
            return PredictionErrors(root @ whitened @ root.T, k)
        origins: list[Origin] = [BasePopulations(relationship), *([base] if base else [])]
        animals_by_stratum = list(strata(effect.animals).values())
        with journal.phase("sampling"):
            shared = SharedErrors(solver(), roots, [number, *absorbed_effects(model, number)])
            draws = shared.draw(origins, animals_by_stratum, self._draws, self._settings.seed)
        gaps = draws.gaps
        whiten = np.linalg.pinv(root)
        if effect.animals.genotyped and not is_supplied:
            whitened = calibrated(whitened, animals_by_stratum, [whiten @ e @ whiten.T for e in draws.local_errors])
        covariances = root @ whitened @ root.T
        if not is_supplied:
            with journal.phase("pedigree reliabilities"):
                stacks = predictors(model, number, roots, whitened)
            sampled = whiten @ gaps[0].sampled[:levels] @ whiten.T
            smooth = smoothed(sampled, self._draws, stacks, animals_by_stratum)
            covariances += gaps[0].exact[:levels] + root @ smooth @ root.T
        if not base:
            return PredictionErrors(covariances, k)
        with journal.phase("sampling"):
            to_base = base.covariance_change(effect.width, shared.known_covariance_times)
        to_base += gaps[1].exact + gaps[1].sampled - gaps[0].exact - gaps[0].sampled
        return PredictionErrors(covariances, k, covariances + to_base[:levels])
