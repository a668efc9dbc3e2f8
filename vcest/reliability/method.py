"""What a method of reliabilities delivers, and the exact one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from vcest.engines.base import Engine
from vcest.model.model import Model
from vcest.params.schema.methods import Reliability
from vcest.reliability.denominators import denominators
from vcest.reliability.origins import BasePopulations, GeneticBase
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices


@dataclass(frozen=True)
class PredictionErrors:
    """Of one random effect. Covariances are (levels of K, components, components)."""

    covariances: Floats  # of the errors of u - Qg, the deviations from the base populations
    denominators: Floats  # each level's k: the variance of u - Qg is k G0
    from_base: Floats | None = None  # of the errors of u less the mean of the genetic base, if there is one


@dataclass(frozen=True)
class ErrorsFound:
    """``errors`` goes by the random effects' numbers. An approximation adds its ``check`` against exact values."""

    errors: dict[int, PredictionErrors]
    check: pd.DataFrame | None = None
    facts: dict[str, object] = field(default_factory=dict)  # for the summary


class ReliabilityMethod(ABC):
    @abstractmethod
    def run(self, roots: list[Floats]) -> ErrorsFound:
        """At the roots of the model's matrices."""


def reliabilities(pev: Floats, prior_variances: Floats) -> Floats:
    """1 - PEV / variance, and not below 0. What has no variance has a reliability of 0."""
    unexplained = np.divide(pev, prior_variances, out=np.ones(pev.shape), where=prior_variances > 0)
    reliability = np.clip(1 - unexplained, 0, 1)
    reliability[reliability < 1e-12] = 0  # rounding
    return reliability


def genetic_base(model: Model, number: int, base: Indices) -> GeneticBase | None:
    """The origin of this random effect's published values, if that is a genetic base."""
    if not len(base) or number != model.related_effects[0]:
        return None
    return GeneticBase(len(model.random[number].levels), base)


class ExactErrors(ReliabilityMethod):
    """From the inverse of the equations: its diagonal blocks, and its columns for the origins' anchors."""

    def __init__(self, engine: Engine, effects: list[int], settings: Reliability, base: Indices) -> None:
        self._settings = settings
        self._base = base
        self._engine = engine
        self._effects = effects

    def run(self, roots: list[Floats]) -> ErrorsFound:
        """The solves come before the inverse, since that spends the factor."""
        model = self._engine.model
        settings = self._settings
        k = {number: denominators(model.random[number].relationship, settings, exact=True) for number in self._effects}
        evaluation = self._engine.evaluate(roots)
        to_deviations = {}
        to_base = {}
        with journal.phase("prediction errors"):
            for number in self._effects:
                effect = model.random[number]
                times = partial(evaluation.error_covariance_times, number)
                to_deviations[number] = BasePopulations(effect.relationship).covariance_change(effect.width, times)
                base = genetic_base(model, number, self._base)
                if base:
                    to_base[number] = base.covariance_change(effect.width, times)
        errors = {}
        for number, covariances in zip(self._effects, evaluation.error_covariances(self._effects)):
            levels = len(covariances)
            from_base = covariances + to_base[number][:levels] if number in to_base else None
            errors[number] = PredictionErrors(covariances + to_deviations[number][:levels], k[number], from_base)
        return ErrorsFound(errors)
