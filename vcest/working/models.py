"""The linear model whose solution is one step of Newton's method.

Given a record's other traits, a latent value is normal. By its family's ``Expansion`` the observation is then worth a
*working variate*, which is seen with noise. The family's free parameters are one more fixed effect, and each has an
extra record. The equations of this model are the observed information, and any solver can take them.

That is exact unless a record has two such traits whose residuals are correlated. Then each stands in the other's
condition as its working variate, until they agree. This is expectation propagation (Minka 2001).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from vcest.io.tables.text import counting
from vcest.model.design import Component, Effect, Term
from vcest.model.families.base import Expansion, Normal
from vcest.model.model import Model
from vcest.model.observations import Observations
from vcest.runtime.arrays import Array, Floats
from vcest.working.residuals import WithNoise

AnyEffect = TypeVar("AnyEffect", bound=Effect)

_UNINFORMATIVE = 1e12  # noise
_MOST_ROUNDS = 50  # of expectation propagation
_AGREEMENT = 1e-10  # between two rounds' scores


class Point(NamedTuple):
    """All that the likelihood depends on. Gradients and steps have this form too."""

    fitted: Floats  # X b + Z u, as records by traits
    free: Floats  # the families' free parameters

    def towards(self, other: "Point", length: float) -> "Point":
        return Point(*(here + length * (there - here) for here, there in zip(self, other)))


@dataclass(frozen=True)
class Mode:
    """Where Newton's method ended."""

    parameters: dict[int, Floats]  # of the families, by trait
    linear: Model  # the working model there
    gradient: Floats  # of the log-likelihood by the fitted values
    steps: int
    error: float
    converged: bool


class WorkingModels:
    """They share their levels. The extra records follow the model's own, and the free parameters its fixed effects."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._records = len(model.observations.y)
        free_counts = [family.free_count for family in model.non_normal.values()]
        ends = np.cumsum(free_counts).tolist()
        self._free = {trait: slice(end - count, end) for trait, count, end in zip(model.non_normal, free_counts, ends)}
        self._extra = ends[-1]
        self._observed = self._padded(model.observations.observed, False)
        for trait, free in self._free.items():
            self._observed[self._records :][free, trait] = True
        self._fixed = [self._padded_effect(effect) for effect in model.fixed]
        self._random = [self._padded_effect(effect) for effect in model.random]

    def _padded(self, values: Array, filling: float) -> Array:
        return np.concatenate([values, np.full((self._extra, *values.shape[1:]), filling, values.dtype)])

    def _padded_effect(self, effect: AnyEffect) -> AnyEffect:
        if not self._extra:
            return effect
        return replace(effect, terms=[term.extended(np.full(self._extra, -1)) for term in effect.terms])

    # Points.

    def start(self) -> Point:
        """Each latent value fits all its trait's observations, and each normal record fits itself."""
        fitted = self.model.observations.y.copy()
        free = np.empty(self._extra)
        for trait, family in self.model.non_normal.items():
            fitted[:, trait], parameters = family.start(self.model.observations.of(trait))
            free[self._free[trait]] = parameters[len(parameters) - family.free_count :]
        return Point(fitted, free)

    def parameters(self, point: Point) -> dict[int, Floats]:
        """The families', by trait, with those that are held."""
        return {
            trait: np.append(np.zeros(len(family.parameter_names) - family.free_count), point.free[self._free[trait]])
            for trait, family in self.model.non_normal.items()
        }

    def split(self, solutions: list[Floats]) -> tuple[list[Floats], Point]:
        """From a working model's solutions: those of the model's own effects, and their point."""
        fixed = len(self._fixed)
        first_random = len(solutions) - len(self._random)
        own = [*solutions[:fixed], *solutions[first_random:]]
        free = np.concatenate([np.empty(0), *(values[:, 0] for values in solutions[fixed:first_random])])
        return own, Point(self.model.fitted_values(own), free)

    def fitted(self, linear: Model, point: Point) -> Floats:
        """A working model's fitted values, as (records, traits, 1)."""
        fitted = self._padded(point.fitted, 0)[:, :, None]
        for effect, span in self._parameter_effects(linear):
            effect.z_times(point.free[span, None, None], fitted)
        return fitted

    def gradient(self, linear: Model, roots: Sequence[Floats], point: Point) -> Point:
        """Of a working model's log-likelihood. At its own point, that is the true one."""
        weighted = linear.residuals_at(roots).solve(linear.observations.y[:, :, None] - self.fitted(linear, point))
        by_free = np.empty(self._extra)
        for effect, span in self._parameter_effects(linear):
            by_free[span] = effect.zt_times(weighted).ravel()
        return Point(weighted[: self._records, :, 0], by_free)

    def _parameter_effects(self, linear: Model) -> list[tuple[Effect, slice]]:
        spans = [span for span in self._free.values() if span.stop > span.start]
        return list(zip(linear.fixed[len(self._fixed) :], spans))

    # Working models.

    @property
    def for_planning(self) -> Model:
        """One with the right levels and links. It needs no (co)variances."""
        start = self.start()
        ones = np.ones(start.fitted.shape)
        expansions = {trait: self._expand(start, trait, start.fitted[:, trait], ones[:, 0]) for trait in self._free}
        return self._linear_model(start, np.zeros(ones.shape), np.zeros(ones.shape), expansions)

    def at(self, point: Point, roots: Sequence[Floats]) -> Model:
        """The one whose log-likelihood agrees with the true one to the second order."""
        observations = self.model.observations
        residual = self.model.residual
        errors = (observations.y - point.fitted) * observations.observed
        noise = np.zeros(errors.shape)
        noise[:, list(self._free)] = _UNINFORMATIVE
        errors[:, list(self._free)] = 0
        expansions: dict[int, Expansion] = {}
        for _ in range(_MOST_ROUNDS if len(self._free) > 1 else 1):
            change = 0.0 if expansions else np.inf
            for trait in self._free:
                rows = observations.observed[:, trait]
                noise[:, trait] = 0
                errors[:, trait] = 0
                given = WithNoise.of(residual, observations.observed, noise)
                precisions = given.at(roots[len(self._random) :]).inverse_table().matrices[:, trait]
                variance = 1 / np.where(rows, precisions[:, trait], 1)
                shift = -variance * np.einsum("na,na->n", precisions, errors)
                expansion = self._expand(point, trait, point.fitted[:, trait] + shift, variance)
                information = expansion.information[: rows.sum()]
                errors[rows, trait] = shift[rows] + expansion.score[: rows.sum()] / information
                noise[rows, trait] = np.maximum(1 / information - variance[rows], 0)
                if trait in expansions:
                    change = max(change, np.abs(expansion.score - expansions[trait].score).max())
                expansions[trait] = expansion
            if change < _AGREEMENT:
                break
        return self._linear_model(point, errors, noise, expansions)

    def _expand(self, point: Point, trait: int, mean: Floats, variance: Floats) -> Expansion:
        """For the records that have the trait."""
        rows = self.model.observations.observed[:, trait]
        y = self.model.observations.of(trait)
        return self.model.non_normal[trait].expand(y, mean[rows], variance[rows], self.parameters(point)[trait])

    def _linear_model(self, point: Point, errors: Floats, noise: Floats, expansions: dict[int, Expansion]) -> Model:
        """With these working residuals at the point."""
        model = self.model
        errors = self._padded(errors, 0)
        extra_weights = np.empty(self._extra)
        effects = []
        for trait, span in self._free.items():
            if span.stop > span.start:
                expansion = expansions[trait]
                extra = slice(span.start - span.stop, None)
                extra_weights[span] = expansion.information[extra]
                errors[self._records :][span, trait] = expansion.score[extra] / expansion.information[extra]
                effects.append(self._parameter_effect(trait, expansion))
        residual = WithNoise.of(model.residual, model.observations.observed, noise)
        estimable = list(model.fixed_part.estimable)
        estimable[len(self._fixed) : len(self._fixed)] = [np.ones((len(new.levels), 1), bool) for new in effects]
        linear = replace(
            model.with_fixed_part(replace(model.fixed_part, estimable=estimable)),
            families=(Normal(),) * len(model.traits),
            residual=residual.extended(self._observed[self._records :].argmax(1), extra_weights),
            fixed=self._fixed + effects,
            random=self._random,
        )
        y = (self.fitted(linear, point)[:, :, 0] + errors) * self._observed
        return replace(linear, observations=Observations(y, self._observed))

    def _parameter_effect(self, trait: int, expansion: Expansion) -> Effect:
        """Its levels are the free parameters of the trait's family."""
        family = self.model.non_normal[trait]
        rows = self._observed[:, trait]
        component = np.where(np.arange(len(self.model.traits)) == trait, 0, -1)[None]
        terms: list[Term] = []
        for places, loadings in zip(expansion.places, expansion.loadings):
            level = np.full(len(rows), -1, np.int32)
            level[rows] = places
            values = np.zeros((len(rows), 1))
            values[rows, 0] = loadings
            terms.append(Term(None, level, values, component, added=bool(terms)))
        name = Component(family.parameter_term, self.model.traits[trait])
        return Effect("fixed", counting(family.free_count), [name], terms)
