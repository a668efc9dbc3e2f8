"""How a marker enters the records.

Its gene content z among the genotyped animals, centred at 2p, is carried to all animals by J = A2 A22^-1 (Gengler,
Mayeres and Szydlowski 2007). Each record has its own animal's value, as one covariate for each trait: X = Z J z. Then
the marker's scores are X'Py and its information is X'PX.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.genomic.products.design import Products
from vcest.io.tables.text import Text
from vcest.model.design import Component, Effect, RandomEffect, Term, flat
from vcest.model.model import Model
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError


def marker_effect(model: Model) -> RandomEffect:
    """The first random effect that has markers."""
    for effect in model.random:
        if effect.animals.markers:
            return effect
    raise InputError(
        f"{model.where('random')}: gwas needs a group with the relationship genomic or single_step, and "
        "the calls under genotypes.file."
    )


class MarkerDesign:
    """Values on the genotyped animals and on the markers are (animals or markers, traits, columns)."""

    def __init__(self, model: Model) -> None:
        effect = marker_effect(model)
        assert effect.animals.markers
        self._genomic = effect.animals.markers.genomic
        self._genotyped = effect.animals.genotyped
        self._observed = model.observations.observed
        self.markers = replace(self._genomic.z, scale=np.ones(len(self._genomic.z.used)))
        self.traits: Indices = np.flatnonzero(effect.direct_term.applies)
        components = [Component("marker", model.traits[trait]) for trait in self.traits]
        self._covariate = _as_covariate(effect, effect.levels[: effect.relationship.size], components)

    def to_records(self, values: Floats) -> Floats:
        """Z J V."""
        if self._genotyped:
            values = self._genotyped.impute(flat(values)).reshape(-1, *values.shape[1:])
        on_records = self._covariate.z_times(values, np.zeros((*self._observed.shape, values.shape[2])))
        return on_records * self._observed[:, :, None]

    def to_genotyped(self, r: Floats) -> Floats:
        """J'Z'r."""
        values = self._covariate.zt_times(r)
        if self._genotyped:
            among_genotyped = self._genotyped.a.multiply(flat(values))[self._genotyped.levels]
            values = self._genotyped.a22.solve(among_genotyped).reshape(-1, *values.shape[1:])
        return values

    def for_each_trait(self, contents: Floats) -> Floats:
        """Gene contents (genotyped by columns) as covariates on the records, with the traits fastest."""
        count = len(self.traits)
        return self.to_records(np.einsum("nc,ab->nacb", contents, np.eye(count)).reshape(len(contents), count, -1))

    @cached_property
    def _products(self) -> tuple[Products, Floats]:
        """G's own if they can serve, with the scale that they give each marker."""
        scale = self._genomic.z.scale
        return (self._genomic.products, scale) if scale.all() else (Products(self.markers), self.markers.scale)

    def scores(self, projected: Floats, single: bool = False) -> Floats:
        """X'P y for every marker and each column of P y."""
        products, scale = self._products
        values = self.to_genotyped(projected)
        return (products.zt_times(flat(values), single) / scale[:, None]).reshape(-1, *values.shape[1:])


def _as_covariate(effect: RandomEffect, animals: Text, components: list[Component]) -> Effect:
    """The term of the record's own animal, with any that are added to it. Under a curve the marker's effect is flat."""
    direct = effect.direct_term
    component = np.where(direct.applies, np.cumsum(direct.applies) - 1, -1)[None]
    sharing = [term for term in effect.terms if np.array_equal(term.component, direct.component)]
    terms = []
    for term in sharing:
        level = np.where(term.level < len(animals), term.level, -1)
        terms.append(Term(term.spec, level, term.values if len(sharing) > 1 else None, component))
    return Effect("marker", animals, components, terms)
