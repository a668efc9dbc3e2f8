"""The k of reliability = 1 - PEV / (k x variance): the variance of u - Qg for each level, in units of G0."""

import numpy as np

from vcest.params import schema
from vcest.pedigree.order import with_ancestors
from vcest.pedigree.passes import pass_down
from vcest.relationships.base import Relationship
from vcest.relationships.single_step.genotyped import GenotypedPart
from vcest.reliability.origins import BasePopulations
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, spans
from vcest.runtime.cost import Cost, streaming

DRAWS = 1024
"""Samples for H's diagonal, where it is not computed exactly."""

MOST_EXACT = 2e9
"""Animals times genotyped animals, up to which H's diagonal is computed exactly."""


def denominators(relationship: Relationship, settings: schema.Reliability) -> Floats:
    """As ``reliability.denominator`` asks."""
    if settings.denominator == "pedigree":
        return customary_denominators(relationship)
    if relationship.genotyped and _is_sampled(relationship.genotyped):
        diagonal = sampled_h_diagonal(relationship.genotyped, np.random.default_rng(settings.seed))
    else:
        diagonal = relationship.exact_diagonal()
    return _without_metafounders(relationship, diagonal)


def customary_denominators(relationship: Relationship) -> Floats:
    """From G's diagonal for a genotyped animal, and from 1 + F for any other."""
    k = _without_metafounders(relationship, relationship.diagonal())
    if relationship.genotyped and relationship.genotyped.a.metafounder_count:
        pedigree = relationship.without_genotypes()
        with_genotypes = k[relationship.genotyped.levels]
        k = _without_metafounders(pedigree, pedigree.diagonal())
        k[relationship.genotyped.levels] = with_genotypes
    return k


def _without_metafounders(relationship: Relationship, diagonal: Floats) -> Floats:
    """The diagonal of var(u - Qm), from that of K. With unknown-parent groups, K describes u - Qg already."""
    if relationship.pedigree is None or not relationship.pedigree.metafounder_count:
        return diagonal
    change = BasePopulations(relationship).covariance_change(1, lambda v: relationship.multiply(v[:, 0])[:, None])
    variances = diagonal + change[:, 0, 0]
    variances[relationship.base_populations] = 0
    return variances


def _is_sampled(genotyped: GenotypedPart) -> bool:
    return genotyped.g.size > DRAWS and genotyped.a.size * genotyped.g.size > MOST_EXACT


def denominator_cost(relationship: Relationship, settings: schema.Reliability) -> Cost:
    """H's diagonal takes two imputations over the pedigree, and a product with G, for each column."""
    cost = relationship.diagonal_cost()
    genotyped = relationship.genotyped
    if settings.denominator == "h" and genotyped:
        columns = DRAWS if _is_sampled(genotyped) else genotyped.g.size
        cost += streaming(400.0 * relationship.size * columns) + genotyped.g.product_cost(columns, 1).released()
    return cost


def sampled_h_diagonal(genotyped: GenotypedPart, rng: np.random.Generator) -> Floats:
    """H's diagonal from ``DRAWS`` samples. The run is told how precise it is.

    With x and y imputed from samples of G and of A22, H - A = E(xx' - yy'). Only the genotyped animals' ungenotyped
    ancestors need x^2 - y^2. A genotyped animal's entry is known, and that of any other follows from its parents':
    delta = (delta_sire + delta_dam) / 4 + E(x_sire x_dam - y_sire y_dam) / 2.
    """
    a = genotyped.a
    is_ancestor = with_ancestors(a.known, genotyped.levels)
    animals = np.arange(a.size)
    pairs = np.where(is_ancestor[:, None], animals[:, None], a.known)
    weight = np.where(is_ancestor, 1.0, 0.5) * (pairs >= 0).all(1)
    weight[genotyped.levels] = 0
    recursion = np.where(is_ancestor[:, None], -1, a.known)
    total = np.zeros(a.size)
    squares = np.zeros(a.size)
    for span in spans(DRAWS, max(CHUNK // a.size, 8)):
        journal.progress(f"sampling H's diagonal: {span.start:,} of {DRAWS:,}")
        x = genotyped.impute(genotyped.g.sample(rng, span.stop - span.start))
        y = genotyped.impute(genotyped.a22.sample(rng, span.stop - span.start))
        differences = weight[:, None] * (x[pairs[:, 0]] * x[pairs[:, 1]] - y[pairs[:, 0]] * y[pairs[:, 1]])
        pass_down(recursion, differences, 0.25)
        total += differences.sum(1)
        squares += (differences**2).sum(1)
    mean = total / DRAWS
    standard_errors = np.sqrt(np.maximum(squares / DRAWS - mean**2, 0) / DRAWS)
    journal.warn(
        f"H's diagonal is estimated from {DRAWS:,} samples, with a standard error of {standard_errors.mean():.3f} on "
        f"average and {standard_errors.max():.3f} at most. It is exact for the genotyped animals."
    )
    from_genotyped = np.zeros((a.size, 1))
    from_genotyped[genotyped.levels, 0] = genotyped.g.diagonal() - genotyped.a22.diagonal()
    pass_down(recursion, from_genotyped, 0.25)
    return a.diagonal + from_genotyped[:, 0] + mean
