"""A model's terms as BLUPF90's numbered effects, with a code for each level."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.text import Text, counting, encode_sorted, lookup
from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.relationships.additive import Additive
from vcest.relationships.base import Identity
from vcest.runtime.arrays import Array


@dataclass(frozen=True)
class Line:
    """One line of EFFECTS. ``parts`` has, for each trait that it applies to, the model's effect and its component."""

    number: int
    label: str
    parts: dict[int, tuple[int, int]]
    levels: Text  # in the order of their codes

    def codes(self, effect: Effect) -> Array:
        """Of an effect's levels, from 1, and a last 0 for no level."""
        return np.append(lookup(effect.levels, self.levels) + 1, 0)


def lines(model: Model) -> list[Line]:
    gathered: dict[tuple[str, str], dict[int, tuple[int, int]]] = {}
    for number, effect in enumerate(model.effects):
        for component, (label, trait) in enumerate(effect.components):
            gathered.setdefault((effect.group, label), {})[model.traits.index(trait)] = number, component
    named = model.parameters.blupf90.layout and all(label.isdecimal() for _, label in gathered)
    found = [
        Line(
            int(label) if named else place + 1,
            label,
            parts,
            _levels(model, [model.effects[n] for n, _ in parts.values()]),
        )
        for place, ((_, label), parts) in enumerate(gathered.items())
    ]
    return sorted(found, key=lambda line: line.number)


def _levels(model: Model, effects: list[Effect]) -> Text:
    effect, spec = effects[0], effects[0].terms[0].spec
    if model.parameters.blupf90.coded and spec and spec.levels:
        return counting(spec.levels)
    if effect.relationship and not isinstance(effect.relationship, Identity):
        return effect.levels
    # An effect of the animal or its dam shares the pedigree's codes.
    for other in model.random if effect.relationship else ():
        shared = any(term.classes == effect.terms[0].classes for term in other.terms)
        if shared and isinstance(other.relationship, Additive) and (lookup(effect.levels, other.levels) >= 0).all():
            return other.levels
    levels = encode_sorted(pa.concat_arrays([effect.levels for effect in effects]))[0]
    return levels if spec and spec.numeric else levels.take(pc.sort_indices(levels))
