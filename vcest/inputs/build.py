"""From the parameters' terms and the records' columns to a model."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from vcest.inputs.genetic_base import base_levels
from vcest.inputs.sources import Sources
from vcest.io.tables.text import Text, blank, counting, encode_sorted, lookup, text
from vcest.model.centring import Centring, centre
from vcest.model.design import Effect, Term, basis_values
from vcest.model.model import Model
from vcest.model.observations import Observations
from vcest.params import schema
from vcest.relationships.additive import Additive
from vcest.relationships.base import Identity, Relationship
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted


def build_model(sources: Sources) -> Model:
    builder = _Builder(sources)
    with journal.phase("coding the levels"):
        observations = builder.observations()
        fixed, centrings = builder.fixed(), list[Centring]()
        if not sources.parameters.blupf90.standard_errors:  # those are read off the equations as they stand
            fixed, centrings = centre(fixed, observations.observed)
        random = [builder.group(name, group) for name, group in sources.parameters.random.items()]
    pedigree = sources.population.pedigree if any(isinstance(effect.related, Additive) for effect in random) else None
    model = Model(sources.parameters, observations, fixed, random, centrings, pedigree)
    model = replace(model, base=base_levels(sources, model.main))
    model.contrasts  # noqa: B018  (a fault in them should show now, not after the solving)
    journal.note(
        f"{counted(observations.count, 'observation')} of {counted(len(model.traits), 'trait')} "
        f"in {counted(len(observations.y), 'record')}; {counted(model.equations, 'equation')}"
    )
    return model


class _Builder:
    def __init__(self, sources: Sources) -> None:
        self.sources, self.parameters, self.records = sources, sources.parameters, sources.records
        self.rows = self.records.used()
        self.observed = self.records.observed[self.rows]

    def observations(self) -> Observations:
        records, rows, by = self.records, self.rows, self.parameters.residual.by
        weight = records.numbers(records.data.weight)[rows] if records.data.weight else np.ones(len(rows))
        classes, codes = (
            encode_sorted(records.labels(by).take(rows)) if by else (text("-"), np.zeros(len(rows), np.int32))
        )
        return Observations(
            np.where(self.observed, records.y[rows], 0), self.observed, weight, codes, classes.to_pylist()
        )

    def _own_levels(self, specs: list[schema.Term]) -> tuple[Text, list[Array]]:
        """The levels that these terms have or declare, and each term's level for each record."""
        declared = counting(max(spec.levels or 0 for spec in specs))
        ids, codes = encode_sorted(pa.concat_arrays([*(self._levels(spec) for spec in specs), declared]))
        return ids, list(codes[: len(codes) - len(declared)].reshape(len(specs), -1))

    def fixed(self) -> list[Effect]:
        parameters, effects = self.parameters, []
        lacks_class = np.full(len(parameters.traits), parameters.mean)
        for spec in parameters.fixed:
            ids, levels = self._own_levels(list(spec.parts))
            terms = [self._term(part, level, 0) for part, level in zip(spec.parts, levels)]
            effects.append(Effect("fixed", ids, parameters.components(spec), terms))
            if not spec.covariate:
                lacks_class &= ~self.records.applies(spec)
            if len(ids) > max(0.8 * (levels[0] >= 0).sum(), 10) and not spec.levels:
                journal.warn(
                    f"{self.records.table.path}: the fixed class {spec.title} has {len(ids):,} levels in "
                    f"{(levels[0] >= 0).sum():,} records, "
                    "so it takes up nearly all the data. Is it a covariate, or an ID?"
                )
        if lacks_class.any():
            mean = Term(None, np.zeros(len(self.rows), np.int32), None, _numbered(lacks_class, 1, 0))
            components = [("mean", trait) for trait, lacks in zip(parameters.traits, lacks_class) if lacks]
            effects.insert(0, Effect("fixed", text("-"), components, [mean]))
        return effects

    def group(self, name: str, group: schema.RandomGroup) -> Effect:
        relationship: Relationship
        parts = [part for spec in group.terms for part in spec.parts]
        if group.relationship.kind == "identity":
            ids, levels = self._own_levels(parts)
            relationship = Identity(ids)
        elif group.relationship.uses_pedigree:
            relationship = self.sources.relationship(group.relationship)
            levels = [self.sources.population.levels[spec.classes] for spec in parts]
        else:
            relationship = self.sources.relationship(group.relationship)
            levels = [lookup(self._levels(spec), relationship.ids) for spec in parts]
        terms: list[Term] = []
        components: list[tuple[str, str]] = []
        for spec in group.terms:
            own = [self._term(part, levels[len(terms) + n], len(components)) for n, part in enumerate(spec.parts)]
            lacking = int((self._reached(spec) & np.all([term.level < 0 for term in own], axis=0)).sum())
            if lacking == self._reached(spec).sum():
                where = self.parameters.where(f"random.{name}.terms")
                raise InputError(
                    f"{where}: no record has a level of {spec.labels[0]}. Check its column, or remove the term."
                )
            if lacking:
                journal.note(
                    f"{counted(lacking, 'record')} without a known {':'.join(spec.classes)}, to which that term of "
                    f"{name} adds nothing"
                )
            terms += [own[0], *(replace(term, added=True) for term in own[1:])]
            components += self.parameters.components(spec)
        return Effect(name, relationship.ids, components, terms, relationship)

    def _reached(self, spec: schema.Term) -> Array:
        return self.observed[:, self.records.applies(spec)].any(1)

    def _levels(self, spec: schema.Term) -> Text:
        """The level of each record that has an observation to which the term applies."""
        named = self.records.classes(spec).take(self.rows) if spec.classes else pa.repeat(text("-")[0], len(self.rows))
        return blank(named, ~self._reached(spec))

    def _term(self, spec: schema.Term, level: Array, first: int) -> Term:
        component = _numbered(self.records.applies(spec), len(spec.labels), first)
        if not spec.covariate:
            return Term(spec, level, None, component)
        x = self.records.numbers(spec.covariate)[self.rows]
        if spec.legendre is not None:
            spec = self._with_range(spec, x[~np.isnan(x)])
        with np.errstate(over="ignore"):
            values = np.where(np.isnan(x)[:, None], 0, basis_values(spec, x))
        if np.abs(values).max() > 1e100:
            raise InputError(
                f"{self.records.table.path}: {spec.covariate} is too large for {spec.labels[-1]}. Rescale it."
            )
        seen = x[~np.isnan(x) & (level >= 0)] if (level >= 0).any() else np.zeros(1)
        return Term(spec, level, values, component, (float(seen.min()), float(seen.mean()), float(seen.max())))

    def _with_range(self, spec: schema.Term, x: Array) -> schema.Term:
        low, high = float(x.min()), float(x.max())
        if spec.range is None and low == high:
            raise InputError(
                f"{self.records.table.path}: {spec.covariate} is always {low:g}, so it has no range. "
                "Remove the Legendre term."
            )
        if spec.range and (low < spec.range[0] or high > spec.range[1]):
            journal.warn(
                f"{self.records.table.path}: {spec.covariate} runs from {low:g} to {high:g}, beyond the range "
                f"[{spec.range[0]:g}, {spec.range[1]:g}] of its Legendre term; the polynomials are extended."
            )
        return spec.model_copy(update={"range": spec.range or (low, high)})


def _numbered(applies: Array, coefficients: int, first: int) -> Array:
    component = np.full((coefficients, len(applies)), -1)
    component[:, applies] = first + np.arange(coefficients * applies.sum()).reshape(coefficients, -1)
    return component
