"""Combinations of a group's components that the user wants reported: points of a curve, and an index."""

from dataclasses import dataclass

import numpy as np

from vcest.model.design import Effect, basis_values
from vcest.params.schema import Parameters
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, suggestion


@dataclass(frozen=True)
class Contrast:
    term: str
    trait: str
    weights: Array


def contrasts(parameters: Parameters, effects: list[Effect]) -> list[list[Contrast]]:
    """For each group: its components themselves, its curves at ``reliability.at``, and for the first the index."""
    found = [[Contrast(*name, unit) for name, unit in zip(e.components, np.eye(e.width))] for e in effects]
    for covariate, values in parameters.reliability.at.items():
        curves = [_curve(effect, parameters, covariate, values) for effect in effects]
        if not any(curves):
            raise InputError(
                f"{parameters.where('reliability.at')}: no random regression with a relationship is on "
                f"'{covariate}'. Name its covariate."
            )
        found = [own + curve for own, curve in zip(found, curves)]
    if parameters.index and not effects:
        raise InputError(f"{parameters.where('index')}: an index needs a random group with a relationship. Add one.")
    if parameters.index:
        names = [(c.term, c.trait) for c in found[0]]
        found[0].append(Contrast("index", "-", index_weights(parameters, names) @ [c.weights for c in found[0]]))
    return found


def index_weights(parameters: Parameters, components: list[tuple[str, str]]) -> Array:
    """A key is ``term.trait``, or a trait, which stands for its first term."""
    names = {f"{term}.{trait}": n for n, (term, trait) in enumerate(components)}
    names |= {trait: n for n, (_, trait) in reversed(list(enumerate(components)))}
    weights = np.zeros(len(components))
    for name, weight in parameters.index.items():
        if name not in names:
            raise InputError(
                f"{parameters.where('index')}: '{name}' is no trait of the first group with a relationship. "
                f"{suggestion(name, names)}"
            )
        weights[names[name]] += weight
    return weights


def _curve(effect: Effect, parameters: Parameters, covariate: str, values: tuple[float, ...]) -> list[Contrast]:
    """A class's plain term counts as the intercept of its regression."""
    found = []
    for classes in dict.fromkeys(
        term.classes for term in effect.terms if term.spec and term.spec.covariate == covariate
    ):
        for x in values:
            weights = np.zeros((len(parameters.traits), effect.width + 1))
            for term in (term for term in effect.terms if term.classes == classes and not term.added):
                assert term.spec
                if term.spec.covariate in (None, covariate):
                    basis = basis_values(term.spec, np.array([x]))[0] if term.spec.covariate else np.ones(1)
                    weights[np.arange(len(weights)), term.component] = basis[:, None]
            name = f"{':'.join(classes)}:{covariate}={x:g}"
            found += [Contrast(name, trait, row) for trait, row in zip(parameters.traits, weights[:, :-1]) if row.any()]
    return found
