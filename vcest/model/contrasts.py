"""Combinations of a random effect's components that are reported: the components, points of a curve, and indexes."""

import re
from dataclasses import dataclass

import numpy as np

from vcest.model.curves import Curve, curves_of
from vcest.model.design import Component, RandomEffect
from vcest.params.schema.parameters import Parameters
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, suggestion

_NO_TRAIT = "-"
_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_ON_CURVE = re.compile(rf"(?P<curve>.+)@(?:(?P<covariate>.+)=)?(?P<first>{_NUMBER})(?:\.\.(?P<last>{_NUMBER}))?")
_MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class Contrast:
    """A level's value is ``weights`` times its components."""

    name: Component
    weights: Floats

    @property
    def is_index(self) -> bool:
        return self.name.trait == _NO_TRAIT

    def prefix(self, effect: RandomEffect) -> str:
        """The start of its columns in animals.txt. It is the trait alone, where the effect has only this term."""
        if self.is_index:
            return self.name.term
        if all(component.term == self.name.term for component in effect.components):
            return self.name.trait
        return f"{self.name.term}.{self.name.trait}"


def weight_matrix(contrasts: list[Contrast]) -> Floats:
    """Components by contrasts."""
    return np.transpose([contrast.weights for contrast in contrasts])


def reported_contrasts(parameters: Parameters, effects: list[RandomEffect]) -> list[list[Contrast]]:
    """For each random effect: its components, its curves at ``reliability.at``, and any indexes."""
    contrasts = [
        [Contrast(name, unit) for name, unit in zip(effect.components, np.eye(effect.width))] for effect in effects
    ]
    related = [number for number, effect in enumerate(effects) if effect.is_genetic]
    for covariate, points in parameters.reliability.at.items():
        curves = {number: _curves(effects[number], parameters.traits, covariate, points) for number in related}
        if not any(curves.values()):
            raise InputError(
                f"{parameters.where('reliability.at')}: no random regression with a relationship is on "
                f"'{covariate}'. Name its covariate."
            )
        for number, curve in curves.items():
            contrasts[number] += curve
    indexes = {"index": ("index", parameters.index)} if parameters.index else {}
    indexes |= {f"indexes.{name}": (name, weights) for name, weights in parameters.indexes.items()}
    for key, (name, weights) in indexes.items():
        if not related:
            raise InputError(f"{parameters.where(key)}: an index needs a random group with a relationship. Add one.")
        known = contrasts[related[0]]
        if key != "index" and any(name in contrast.name for contrast in known):
            raise InputError(f"{parameters.where(key)}: a trait, a term or an index has this name. Choose another.")
        index = _index(parameters, parameters.where(key), weights, effects[related[0]], known)
        known.append(Contrast(Component(name, _NO_TRAIT), index))
    return contrasts


def by_key(contrasts: list[Contrast]) -> dict[str, Contrast]:
    """By ``term.trait``, by a trait, which stands for its first term, and by the name of an index."""
    plain = [contrast for contrast in contrasts if not contrast.is_index]
    keyed = {f"{contrast.name.term}.{contrast.name.trait}": contrast for contrast in plain}
    keyed |= {contrast.name.trait: contrast for contrast in reversed(plain)}
    return {contrast.name.term: contrast for contrast in contrasts if contrast.is_index} | keyed


def _index(
    parameters: Parameters, where: str, weights: dict[str, float], effect: RandomEffect, contrasts: list[Contrast]
) -> Floats:
    """The weights on the components. A key is one of ``by_key``, or a point or a stretch of a curve."""
    known = by_key(contrasts)
    total = np.zeros(effect.width)
    for key, weight in weights.items():
        on_curve = _ON_CURVE.fullmatch(key)
        if key in known:
            total += weight * known[key].weights
        elif on_curve:
            total += weight * _sum_along_curve(parameters, where, effect, on_curve)
        else:
            raise InputError(
                f"{where}: '{key}' is no trait of the first group with a relationship. {suggestion(key, known)}"
            )
        if key in parameters.traits:
            _refuse_curve(parameters, where, effect, known[key].name)
    return total


def _sum_along_curve(parameters: Parameters, where: str, effect: RandomEffect, key: re.Match[str]) -> Floats:
    """``milk@280`` is the value at 280, and ``milk@5..305`` the sum of those at 5, 6, ..., 305."""
    curve = _named_curve(parameters, where, effect, key)
    first = float(key["first"])
    last = float(key["last"] or first)
    if not 0 <= last - first < _MOST_POINTS or not round(last - first, 9).is_integer():
        raise InputError(
            f"{where}: '{key[0]}' sums the curve in steps of 1, so its second number must lie a whole number of steps "
            "after the first."
        )
    if first < curve.low or last > curve.high:
        journal.warn(
            f"{where}: '{key[0]}' reaches beyond the range of {curve.covariate}, {curve.low:g} to {curve.high:g}; "
            "the polynomials are extended."
        )
    return curve.weights(first + np.arange(round(last - first) + 1)).sum(0)


def _named_curve(parameters: Parameters, where: str, effect: RandomEffect, key: re.Match[str]) -> Curve:
    """By ``class.trait``, or by the trait for its first class. The covariate is needed only if that has several."""
    curves = []
    for curve in curves_of(effect):
        trait = parameters.traits[curve.trait]
        is_named = key["curve"] in (trait, f"{':'.join(curve.classes)}.{trait}")
        if is_named and key["covariate"] in (None, curve.covariate):
            curves.append(curve)
    if not curves:
        raise InputError(
            f"{where}: '{key[0]}' names no curve of the first group with a relationship. Before the @ stands a trait "
            "with a random regression; for any other trait, leave out the @ and what follows it."
        )
    covariates = [curve.covariate for curve in curves if curve.classes == curves[0].classes]
    if len(covariates) > 1:
        raise InputError(
            f"{where}: {key['curve']} has curves over {' and '.join(covariates)}. Name one, as in "
            f"'{key['curve']}@{covariates[0]}={key['first']}'."
        )
    return curves[0]


def _refuse_curve(parameters: Parameters, where: str, effect: RandomEffect, taken: Component) -> None:
    """A trait with a random regression has no one breeding value, and its first coefficient is seldom what is meant."""
    trait = taken.trait
    terms = [term for term in effect.terms if term.applies[parameters.traits.index(trait)] and not term.added]
    on_same_class = [term for term in terms if term.classes == terms[0].classes]
    covariates = [term.spec.covariate for term in on_same_class if term.spec and term.spec.covariate]
    if covariates and sum(len(term.component) for term in on_same_class) > 1:
        raise InputError(
            f"{where}: {trait} is a curve over {covariates[0]}, and has no one breeding value. Write '{trait}@60' for "
            f"its value at 60, '{trait}@5..305' for its sum from 5 to 305, or '{taken.term}.{trait}' for its first "
            "coefficient."
        )


def _curves(effect: RandomEffect, traits: tuple[str, ...], covariate: str, points: tuple[float, ...]) -> list[Contrast]:
    """The value of each class's regression on the covariate, at each point and for each trait that has it."""
    curves = [curve for curve in curves_of(effect) if curve.covariate == covariate]
    contrasts = []
    for classes in dict.fromkeys(curve.classes for curve in curves):
        of_class = sorted((curve for curve in curves if curve.classes == classes), key=lambda curve: curve.trait)
        for x in points:
            term_name = f"{':'.join(classes)}:{covariate}={x:g}"
            for curve in of_class:
                (weights,) = curve.weights(np.array([x]))
                if weights.any():
                    contrasts.append(Contrast(Component(term_name, traits[curve.trait]), weights))
    return contrasts
