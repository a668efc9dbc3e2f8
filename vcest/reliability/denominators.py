"""The k of reliability = 1 - PEV / (k x variance): the variance of u - Qg for each level, in units of G0."""

import numpy as np

from vcest.params.schema.methods import Reliability
from vcest.relationships.animals import Animals
from vcest.relationships.base import Relationship
from vcest.relationships.single_step.diagonal import exact_h_diagonal, h_diagonal_cost, sampled_h_diagonal
from vcest.relationships.single_step.genotyped import GenotypedPart
from vcest.reliability.origins import BasePopulations
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, all_but
from vcest.runtime.cost import Cost

DRAWS = 1024
"""Samples for H's diagonal, where it is not computed exactly."""

_MOST_EXACT = 1e8  # animals times genotyped animals, up to which even an approximation has the exact diagonal


def denominators(relationship: Relationship, settings: Reliability, exact: bool) -> Floats:
    """As ``reliability.denominator`` asks. Unless they must be ``exact``, those of a large single-step are sampled."""
    if settings.denominator == "pedigree":
        return customary_denominators(relationship)
    return _without_metafounders(relationship, true_diagonal(relationship, None if exact else DRAWS, settings.seed))


def true_diagonal(relationship: Relationship, draws: int | None, seed: int) -> Floats:
    """K's diagonal. That of a large H comes from so many ``draws``, if they are given."""
    genotyped = Animals(relationship).genotyped
    if genotyped is None:
        return relationship.exact_diagonal()
    with journal.phase("H's diagonal"):
        if not draws or not _is_large(genotyped, draws):
            return exact_h_diagonal(genotyped)
        rng = np.random.default_rng(seed)
        first, second = (sampled_h_diagonal(genotyped, rng, draws // 2) for _ in range(2))
    errors = (first - second)[all_but(genotyped.levels, relationship.size)] / 2
    journal.note(
        f"H's diagonal is estimated from {draws:,} samples, with a standard error of "
        f"{np.sqrt((errors**2).mean()):.3f} for the animals without genotypes"
    )
    return (first + second) / 2


def customary_denominators(relationship: Relationship) -> Floats:
    """From G's diagonal for a genotyped animal, and from 1 + F for any other."""
    k = _without_metafounders(relationship, relationship.diagonal())
    parts = Animals(relationship)
    if parts.genotyped and parts.genotyped.a.metafounder_count:
        pedigree = parts.without_genotypes()
        with_genotypes = k[parts.genotyped.levels]
        k = _without_metafounders(pedigree, pedigree.diagonal())
        k[parts.genotyped.levels] = with_genotypes
    return k


def _without_metafounders(relationship: Relationship, diagonal: Floats) -> Floats:
    """The diagonal of var(u - Qm), from that of K. With unknown-parent groups, K describes u - Qg already."""
    parts = Animals(relationship)
    if parts.pedigree is None or not parts.pedigree.metafounder_count:
        return diagonal
    change = BasePopulations(relationship).covariance_change(1, lambda v: relationship.multiply(v[:, 0])[:, None])
    variances = diagonal + change[:, 0, 0]
    variances[parts.base_populations] = 0
    return variances


def _is_large(genotyped: GenotypedPart, draws: int) -> bool:
    count = genotyped.g.size
    return draws < count < genotyped.a.size and genotyped.a.size * count > _MOST_EXACT


def denominator_cost(relationship: Relationship, settings: Reliability, exact: bool) -> Cost:
    cost = relationship.diagonal_cost()
    genotyped = Animals(relationship).genotyped
    if settings.denominator == "h" and genotyped:
        cost += h_diagonal_cost(genotyped, DRAWS if not exact and _is_large(genotyped, DRAWS) else None)
    return cost
