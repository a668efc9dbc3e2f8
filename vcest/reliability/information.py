"""What the records say of one random effect's levels, if the effects that tie many animals together were known.

The effect's components are whitened, so that their prior covariance is the identity. An independent
effect of the animal itself, such as its permanent environment, is absorbed exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcest.linalg.stacks import invert_in_place, transposed
from vcest.model.design import Effect, RandomEffect, Term
from vcest.model.model import Model
from vcest.reliability.families import MaternalInformation
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans
from vcest.runtime.errors import InputError, counted

_MOST_FOSTERED = 0.1  # the share of records whose dam may be another than the pedigree's


@dataclass(frozen=True)
class Information:
    """Blocks of Z' R^-1 Z, as (levels, rank, rank)."""

    direct: Floats
    maternal: MaternalInformation | None = None


class SortedTerms(NamedTuple):
    """A random effect's terms on the animal, and those on its dam."""

    direct: list[Term]
    maternal: list[Term]


def sort_terms(model: Model, number: int) -> SortedTerms:
    """Refuses a term that is on neither."""
    effect = model.random[number]
    animal_classes = effect.direct_term.classes
    direct = [term for term in effect.terms if term.classes == animal_classes]
    others = [term for term in effect.terms if term.classes != animal_classes]
    for term in others:
        if term.classes != others[0].classes or not _is_on_dam(effect, term):
            raise InputError(
                f"{model.where(f'random.{effect.name}.terms')}: approximate reliabilities cannot represent "
                f"the term {':'.join(term.classes)}: beside {':'.join(animal_classes)}, a group may hold only its dam "
                "in the pedigree. Use reliability.method exact, or move the term to a group of its own."
            )
    return SortedTerms(direct, others)


def _is_on_dam(effect: RandomEffect, term: Term) -> bool:
    if effect.animals.pedigree is None:
        return False
    has_animal = (term.level >= 0) & (term.level < effect.relationship.size)
    differs = (_pedigree_dams(effect) != term.level)[has_animal]
    return differs.sum() <= _MOST_FOSTERED * len(differs)


def _pedigree_dams(effect: RandomEffect) -> Indices:
    """For each record, the dam of its animal, or -1."""
    assert effect.animals.pedigree
    dams = np.full(len(effect.levels) + 1, -1)
    dams[: effect.relationship.size] = effect.animals.pedigree.known[:, 1]
    return dams[effect.direct_term.level]


def absorbed_effects(model: Model, number: int) -> list[int]:
    """The other random effects that are independent and on the animal itself."""
    return independent_effects(model, number, model.random[number].direct_term.classes)


def independent_effects(model: Model, number: int, classes: tuple[str, ...]) -> list[int]:
    """The other random effects that have no relationship, and are on this class alone."""
    return [
        other
        for other, effect in enumerate(model.random)
        if other != number and effect.is_independent and all(term.classes == classes for term in effect.terms)
    ]


def record_information(model: Model, number: int, roots: list[Floats], discounts: Floats | None = None) -> Information:
    """Sum z' R^-1 z over each animal's records. ``discounts`` (records by traits) scale the records' weights.

    z has the columns of the direct terms, the maternal ones, and the absorbed effects, which are then eliminated.
    """
    effect = model.random[number]
    levels = effect.relationship.size
    rank = roots[number].shape[1]
    direct, maternal = sort_terms(model, number)
    parts = [(terms, roots[number]) for terms in (direct, maternal) if terms]
    kept = len(parts) * rank
    parts += [(model.random[other].terms, roots[other]) for other in absorbed_effects(model, number)]
    width = sum(root.shape[1] for _, root in parts)
    animal = direct[0].level
    is_fostered = np.zeros(len(animal), bool)
    if maternal:
        is_fostered = (maternal[0].level >= 0) & (maternal[0].level != _pedigree_dams(effect))
    residuals = model.residuals_at(roots)
    totals = np.zeros((levels, width, width))
    as_foster_dam = np.zeros((levels, rank, rank))
    for span in spans(len(animal), max(CHUNK // width**2, levels // 8)):
        records = np.arange(span.start, span.stop)
        z = np.concatenate([np.sum([term.rows(records, root) for term in terms], axis=0) for terms, root in parts], 2)
        if discounts is not None:
            z *= np.sqrt(discounts[span, :, None])
        r_inverse = residuals.inverse_blocks(records)
        fostered = is_fostered[span]
        if fostered.any():
            z_dam = z[fostered, :, rank:kept]
            blocks = transposed(z_dam) @ r_inverse[fostered] @ z_dam
            as_foster_dam += _sum_by_level(maternal[0].level[span][fostered], blocks, levels)
            z[fostered, :, rank:kept] = 0
        totals += _sum_by_level(animal[span], transposed(z) @ r_inverse @ z, levels)
    if is_fostered.any() and discounts is None:
        journal.note(
            f"{counted(int(is_fostered.sum()), 'record')} with a dam other than the pedigree's; its link to the "
            "animal is ignored"
        )
    totals = absorb(totals, kept)
    on_dam = MaternalInformation(totals[:, :rank, rank:], totals[:, rank:, rank:]) if maternal else None
    return Information(totals[:, :rank, :rank] + as_foster_dam, on_dam)


def class_discounts(model: Model, local: list[int], roots: list[Floats]) -> Floats:
    """Records by traits: the share of each observation that is left once its shared classes are estimated.

    A class takes w / (sum of its w + residual variance / its own variance) of an observation with weight w. The
    random effects ``local`` take nothing.
    """
    residual_variances = np.mean([(root**2).sum(1) for root in roots[len(model.random) :]], axis=0)
    shared: list[tuple[Effect, Floats]] = [(effect, np.full(effect.width, np.inf)) for effect in model.fixed]
    shared += [(effect, (roots[n] ** 2).sum(1)) for n, effect in enumerate(model.random) if n not in local]
    left = np.ones(model.observations.y.shape)
    for trait, residual_variance in enumerate(residual_variances):
        weights = model.residual.weights(trait)
        for effect, variances in shared:
            for term in effect.terms:
                if term.values is not None or not term.applies[trait]:
                    continue
                variance_ratio = residual_variance / max(variances[term.component[0, trait]], 1e-30)
                totals = np.bincount(term.level + 1, weights)[term.level + 1] + variance_ratio + 1e-300
                left[:, trait] *= 1 - np.where(term.level >= 0, weights / totals, 0)
    return np.maximum(left, 0)


def absorb(information: Floats, kept: int) -> Floats:
    """The information on the first ``kept`` unknowns, once the others, whose prior is the identity, are eliminated."""
    absorbed = information.shape[1] - kept
    if not absorbed:
        return information
    link = information[:, :kept, kept:]
    covariances = invert_in_place(information[:, kept:, kept:] + np.eye(absorbed))
    return information[:, :kept, :kept] - link @ covariances @ transposed(link)


def _sum_by_level(level: Indices, blocks: Floats, levels: int) -> Floats:
    """The records' blocks summed for each of the first ``levels`` levels."""
    records = np.flatnonzero((level >= 0) & (level < levels))
    incidence = sparse.csc_array((np.ones(len(records)), (level[records], records)), (levels, len(level)))
    return (incidence @ blocks.reshape(len(blocks), -1)).reshape(levels, *blocks.shape[1:])
