"""What each animal's own records say of its genetic components, with all else that is in them allowed for.

These are the effective records of Liu, Reinhardt and Reents (2001), as a matrix. An independent effect of the same
class, such as the permanent environment, is absorbed. Other classes each take their share of a record's weight.
"""

from dataclasses import replace

import numpy as np

from vcest.linalg.stacks import invert_in_place
from vcest.mme.blocks import Block
from vcest.model.design import Term
from vcest.model.model import Model
from vcest.model.residuals.weighted import ScaledResiduals
from vcest.reliability.information import class_discounts, independent_effects, information_after_absorbing
from vcest.runtime.arrays import Floats, Mask


def own_information(model: Model, number: int, roots: list[Floats], counted: Mask | bool = True) -> Floats:
    """(levels of K, rank, rank), whitened so that G0 is the identity. Only the ``counted`` observations take part.

    For a maternal effect, a dam's own records are those of her progeny.
    """
    effect = model.random[number]
    parts = [_from_class(model, number, roots, terms, counted) for terms in effect.terms_by_class]
    return np.sum(parts, axis=0)[: effect.relationship.size]


def _from_class(model: Model, number: int, roots: list[Floats], terms: list[Term], counted: Mask | bool) -> Floats:
    effect = model.random[number]
    absorbed = independent_effects(model, number, terms[0].classes)
    shares = counted * class_discounts(model, [number, *absorbed], roots)
    shares *= _left_by_other_classes(model, number, roots, terms[0].classes)
    residuals = ScaledResiduals(model.residuals_at(roots), np.sqrt(shares), model.observations.observed)

    others = []
    for other in absorbed:
        on_animals = [replace(t, level=np.where(t.level >= 0, terms[0].level, -1)) for t in model.random[other].terms]
        others.append(Block(replace(model.random[other], levels=effect.levels, terms=on_animals), 0, roots[other]))
    kept = Block(replace(effect, terms=terms), 0, roots[number])
    return information_after_absorbing([kept], others, residuals, len(effect.levels))[0]


def _left_by_other_classes(model: Model, number: int, roots: list[Floats], classes: tuple[str, ...]) -> Floats | float:
    """Records by traits. To one class of the effect, what its others add to a record is further noise."""
    groups = [terms for terms in model.random[number].terms_by_class if terms[0].classes != classes]
    if not groups:
        return 1.0
    g0 = roots[number] @ roots[number].T
    noise = np.zeros(model.observations.y.shape)
    for term in (term for terms in groups for term in terms):
        x = term.covariates()
        for trait in np.flatnonzero(term.applies):
            components = term.component[:, trait]
            noise[:, trait] += np.einsum("na,na->n", x @ g0[np.ix_(components, components)], x)
    return 1 / (1 + noise / model.residual_variances())


def scalar_information(precisions: Floats, root: Floats, weights: Floats) -> Floats:
    """r / (1 - r) for each level and contrast, where r is the reliability that the whitened ``precisions`` give.

    ``weights`` is components by contrasts. ``precisions`` is overwritten.
    """
    whitened = root.T @ weights
    variances = (whitened**2).sum(0)
    errors = np.einsum("nab,ac,bc->nc", invert_in_place(precisions), whitened, whitened, optimize=True)
    return np.maximum(np.divide(variances, errors, out=np.ones(errors.shape), where=errors > 0) - 1, 0)
