"""The nominal relationship between the levels that a record has in two classes, such as an animal and its dam.

The phenotypic variance is that of a typical record, without inbreeding or chance relationships. So the relationship is
one of 0, 1/4, 1/2 and 1, as in Willham's (1972) variance for direct and maternal effects.
"""

import numpy as np

from vcest.model.design import RandomEffect, Term
from vcest.relationships.base import Relationship
from vcest.runtime.arrays import Indices, Mask

_NOMINAL = np.array([0, 0.25, 0.5, 1])
_PEDIGREE_SAMPLE = 100_000  # records; only a near tie could go another way with more
_MATRIX_SAMPLE = 200  # records or levels; the mean of as many entries of G is good to about 0.01


def nominal_relationship(effect: RandomEffect, one: Term, other: Term) -> float:
    """The relationship between two terms' levels that is usual among the records that have both.

    An unknown-parent group is no animal, and counts as a missing level.
    """
    if one.classes == other.classes:
        return 1.0
    is_known = np.minimum(one.level, other.level) >= 0
    records: Indices = np.flatnonzero(is_known & (np.maximum(one.level, other.level) < effect.relationship.size))
    if not len(records):
        return 0.0
    records = _sample(records, _PEDIGREE_SAMPLE)
    if np.mean(one.level[records] == other.level[records]) > 0.5:
        return 1.0
    if effect.is_independent:
        return 0.0
    if effect.animals.pedigree is not None:
        return _from_pedigree(effect.animals.pedigree.known, one.level[records], other.level[records])
    records = _sample(records, _MATRIX_SAMPLE)
    return _from_matrix(effect.relationship, one.level[records], other.level[records])


def _sample(items: Indices, count: int) -> Indices:
    """At most so many of the items, and the same ones in every run."""
    if len(items) <= count:
        return items
    return np.random.default_rng(0).choice(items, count, replace=False)


def _from_pedigree(parent: Indices, one: Indices, other: Indices) -> float:
    """The commonest of the pairs' closest ties: the same animal, a parent, a grandparent, or none of these."""
    ties = np.zeros(len(one))
    ties[_is_ancestor(parent, one, other, 2) | _is_ancestor(parent, other, one, 2)] = 0.25
    ties[_is_ancestor(parent, one, other, 1) | _is_ancestor(parent, other, one, 1)] = 0.5
    ties[one == other] = 1
    values, counts = np.unique(ties, return_counts=True)
    return float(values[counts.argmax()])


def _is_ancestor(parent: Indices, candidates: Indices, animals: Indices, generations: int) -> Mask:
    """Whether each candidate is an ancestor of its animal, exactly so many generations back."""
    ancestors = animals[:, None]
    for _ in range(generations):
        ancestors = np.where(ancestors[:, :, None] >= 0, parent[ancestors], -1).reshape(len(animals), -1)
    return (ancestors == candidates[:, None]).any(1)


def _from_matrix(relationship: Relationship, one: Indices, other: Indices) -> float:
    """The pairs' mean of K, on the scale from K's mean off-diagonal to its mean diagonal, at the nearest nominal value.

    That scale makes the result independent of K's units and of its base population.
    """
    reference = _sample(np.arange(relationship.size), _MATRIX_SAMPLE)
    levels = np.unique(np.concatenate([one, other, reference]))
    k = relationship.block(levels)
    between = k[np.searchsorted(levels, one), np.searchsorted(levels, other)].mean()
    rows = np.searchsorted(levels, reference)
    among_reference = k[np.ix_(rows, rows)]
    diagonal = among_reference.diagonal().mean()
    off_diagonal = among_reference[~np.eye(len(rows), dtype=bool)].mean()
    if diagonal <= off_diagonal:  # all levels have one and the same value
        return 1.0
    scaled = (between - off_diagonal) / (diagonal - off_diagonal)
    return float(_NOMINAL[np.abs(_NOMINAL - scaled).argmin()])
