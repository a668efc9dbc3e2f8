"""What the records say of one group's levels, if the effects that tie many animals together were known.

The group's components are whitened, so that their prior covariance is the identity. An independent
effect of the animal itself, such as its permanent environment, is absorbed exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcest.model.design import Effect, Term
from vcest.model.model import Model
from vcest.model.observations import Residuals
from vcest.pedigree.absorption import invert_blocks
from vcest.relationships.additive import Additive
from vcest.relationships.base import Identity
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.errors import InputError, counted

_MOST_FOSTERED = 0.1


@dataclass(frozen=True)
class Local:
    own: Array  # levels by rank by rank
    maternal: tuple[Array, Array] | None = None  # for each animal, the blocks (it, its dam) and (its dam, its dam)


def term_classes(model: Model, number: int) -> tuple[list[Term], list[Term]]:
    """The group's terms on the animal, and those on its dam. Any other term is refused."""
    effect = model.random[number]
    first = effect.own_term
    own, others = ([term for term in effect.terms if (term.classes == first.classes) is same] for same in (True, False))
    for term in others:
        dams = _dams(effect, first) if isinstance(effect.related, Additive) else None
        known = term.level >= 0
        if dams is None or term.classes != others[0].classes or (dams != term.level)[known].mean() > _MOST_FOSTERED:
            raise InputError(
                f"{model.parameters.where(f'random.{effect.group}.terms')}: "
                "approximate reliabilities cannot represent the term "
                f"{':'.join(term.classes)}: beside {':'.join(first.classes)}, a group may hold only its dam in "
                "the pedigree. "
                "Use reliability.method exact, or move the term to a group of its own."
            )
    return own, others


def _dams(effect: Effect, animal: Term) -> Array:
    assert isinstance(effect.related, Additive)
    known = effect.related.a.known
    return np.where(
        (animal.level >= 0) & (animal.level < len(known)), known[np.minimum(animal.level, len(known) - 1), 1], -1
    )


def absorbed_groups(model: Model, number: int) -> list[int]:
    classes = term_classes(model, number)[0][0].classes
    independent = ((n, effect) for n, effect in enumerate(model.random) if isinstance(effect.related, Identity))
    return [n for n, effect in independent if all(term.classes == classes for term in effect.terms)]


def local_information(model: Model, number: int, roots: list[Array], discounts: Array | None = None) -> Local:
    """``discounts`` (records by traits) scale the records' weights."""
    effect, (own, others), r = model.random[number], term_classes(model, number), roots[number].shape[1]
    residuals, size = (
        Residuals(model.observations, [root @ root.T for root in roots[len(model.random) :]]),
        effect.related.size,
    )
    parts = [(own, roots[number]), *([(others, roots[number])] if others else [])]
    kept = len(parts) * r
    parts += [(model.random[n].terms, roots[n]) for n in absorbed_groups(model, number)]
    width, animal = sum(root.shape[1] for _, root in parts), own[0].level
    fostered = (
        (others[0].level >= 0) & (others[0].level != _dams(effect, own[0])) if others else np.zeros(len(animal), bool)
    )
    total, extra = np.zeros((size, width, width)), np.zeros((size, r, r))
    for span in spans(len(animal), max(CHUNK // width**2, size // 8)):
        records = np.arange(span.start, span.stop)
        design = np.concatenate(
            [np.sum([term.rows(records, root) for term in terms], axis=0) for terms, root in parts], 2
        )
        if discounts is not None:
            design *= np.sqrt(discounts[span, :, None])
        weights = residuals.blocks(records)
        if (apart := fostered[span]).any():
            nursing = design[apart, :, r:kept]
            extra += _sum_by(others[0].level[span][apart], nursing.transpose(0, 2, 1) @ weights[apart] @ nursing, size)
            design[apart, :, r:kept] = 0
        total += _sum_by(animal[span], design.transpose(0, 2, 1) @ weights @ design, size)
    if fostered.any():
        journal.note(
            f"{counted(int(fostered.sum()), 'record')} with a dam other than the pedigree's; its link to the "
            "animal is ignored"
        )
    if width > kept:
        side = total[:, :kept, kept:]
        total = total[:, :kept, :kept] - side @ invert_blocks(
            total[:, kept:, kept:] + np.eye(width - kept)
        ) @ side.transpose(0, 2, 1)
    return Local(total[:, :r, :r] + extra, (total[:, :r, r:], total[:, r:, r:]) if others else None)


def _sum_by(level: Array, blocks: Array, size: int) -> Array:
    rows = np.flatnonzero((level >= 0) & (level < size))
    incidence = sparse.csc_array((np.ones(len(rows)), (level[rows], rows)), (size, len(level)))
    return (incidence @ blocks.reshape(len(blocks), -1)).reshape(size, *blocks.shape[1:])
