"""A model's terms as BLUPF90's numbered effects, with a code for each level."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.text import Text, counting, encode_sorted, lookup
from vcest.model.design import Effect, RandomEffect
from vcest.model.model import Model
from vcest.params.schema.methods import Blupf90
from vcest.runtime.arrays import Indices


class ModelComponent(NamedTuple):
    """A component of one of the model's effects."""

    effect: int
    component: int


@dataclass(frozen=True)
class EffectLine:
    """One line under EFFECTS: one coefficient of one term, for all the traits that have it."""

    number: int
    by_trait: dict[int, ModelComponent]
    levels: Text  # in the order of their codes

    @property
    def first_effect(self) -> int:
        """The number of the model's effect for the line's first trait."""
        return next(iter(self.by_trait.values())).effect

    def codes(self, effect: Effect) -> Indices:
        """The codes of an effect's levels, from 1, and a last 0 for no level."""
        return np.append(lookup(effect.levels, self.levels) + 1, 0)


def effect_lines(model: Model, settings: Blupf90) -> list[EffectLine]:
    """In the order of their numbers. A translated BLUPF90 file has named its terms by those."""
    by_name: dict[tuple[str, str], dict[int, ModelComponent]] = {}
    for number, effect in enumerate(model.effects):
        for component, (term, trait) in enumerate(effect.components):
            by_trait = by_name.setdefault((effect.name, term), {})
            by_trait[model.traits.index(trait)] = ModelComponent(number, component)
    named_by_number = settings.layout and all(term.isdecimal() for _, term in by_name)
    lines = []
    for position, ((_, term), by_trait) in enumerate(by_name.items(), 1):
        levels = _coded_levels(model, settings, [part.effect for part in by_trait.values()])
        lines.append(EffectLine(int(term) if named_by_number else position, by_trait, levels))
    return sorted(lines, key=lambda line: line.number)


def _coded_levels(model: Model, settings: Blupf90, numbers: list[int]) -> Text:
    """The levels of these effects, which share a line, in the order in which they get their codes."""
    spec = model.effects[numbers[0]].terms[0].spec
    if settings.coded and spec and spec.levels:
        return counting(spec.levels)
    if numbers[0] >= len(model.fixed):
        levels = _levels_of_relationship(model, model.random[numbers[0] - len(model.fixed)])
        if levels is not None:
            return levels
    levels, _ = encode_sorted(pa.concat_arrays([model.effects[number].levels for number in numbers]))
    if spec and spec.numeric:
        return levels
    return levels.take(pc.sort_indices(levels))


def _levels_of_relationship(model: Model, effect: RandomEffect) -> Text | None:
    """An independent effect of the animal or its dam shares the pedigree's codes. Any other has none."""
    if not effect.is_independent:
        return effect.levels
    for other in model.random:
        same_class = any(term.classes == effect.terms[0].classes for term in other.terms)
        if same_class and other.animals.pedigree and (lookup(effect.levels, other.levels) >= 0).all():
            return other.levels
    return None
