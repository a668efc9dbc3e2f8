"""Whether the genotypes agree with the pedigree at all. They do not when the IDs are out of their order."""

import numpy as np
import pyarrow.compute as pc

from vcest.pedigree.a22 import A22
from vcest.relationships.dense import Dense
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Floats
from vcest.runtime.finding import Finding

_CHECKED_ANIMALS = 400
_FEWEST_ANIMALS = 20
_FEWEST_WITH_RELATIVES = 10
_CLOSE = 0.2  # in A22, above an animal's median: half sibs and closer
_LEAST_STANDING = 0.75


def check_agreement(genomic: Dense, a22: A22, min_correlation: float | None) -> None:
    """Refuse a G that does not rise with A22. Some of the pairs go into the run's summary, for the report.

    A ``min_correlation`` of the two off their diagonals takes the place of the usual test.
    """
    by_id = np.array(pc.sort_indices(genomic.ids), np.int64)
    animals = by_id[np.random.default_rng(0).permutation(genomic.size)[:_CHECKED_ANIMALS]]
    as_drawn = np.ix_(*2 * [animals.argsort().argsort()])
    g = genomic.block(np.sort(animals))[as_drawn]
    a = a22.block(np.sort(animals))[as_drawn]
    pairs = np.tril_indices(len(animals), -1)
    if len(animals) < _FEWEST_ANIMALS or np.ptp(a[pairs]) == 0 or np.ptp(g[pairs]) == 0:
        return
    _record_pairs(g[pairs], a[pairs])
    if min_correlation is None:
        standing = _standing_of_relatives(g, a)
        if len(standing) < _FEWEST_WITH_RELATIVES:
            return
        disagrees = standing.mean() + 3 * standing.std() / np.sqrt(len(standing)) < _LEAST_STANDING
        evidence = (
            f"an animal is more like its closest relative than like {standing.mean():.0%} of the others, "
            "where chance gives 50% and right data nearly 100%"
        )
    else:
        correlation = np.corrcoef(g[pairs], a[pairs])[0, 1]
        disagrees = correlation < min_correlation
        evidence = f"G and A22 correlate {correlation:.2f}, below genotypes.min_correlation ({min_correlation:g})"
    if disagrees:
        problem = f"{genomic.source}: the genotypes disagree with the pedigree wholesale: {evidence}."
        remedy = "Check that the IDs are in the order of the genotypes."
        findings.refuse(Finding("genotypes_out_of_order", problem, remedy, genomic.source))


def _standing_of_relatives(g: Floats, a: Floats) -> Floats:
    """For each animal with a close relative in ``a``, the share of the others that ``g`` puts below the closest.

    Each row is ranked by itself. A regression over all pairs would be swamped by the likeness within a small breed.
    """
    n = len(g)
    off_diagonal = ~np.eye(n, dtype=bool)
    g = g[off_diagonal].reshape(n, n - 1)
    a = a[off_diagonal].reshape(n, n - 1).round(9)
    with_closest = g[np.arange(n), a.argmax(1), None]
    standing: Floats = (g < with_closest).sum(1) / np.maximum((g != with_closest).sum(1), 1)
    return standing[a.max(1) - np.median(a, axis=1) >= _CLOSE]


def _record_pairs(g: Floats, a22: Floats) -> None:
    """Keep 500 pairs from the whole range of A22, and 100 of the closest relatives."""
    order = np.argsort(a22)
    shown = np.concatenate([order[:: 1 + len(order) // 500], order[-300::3]])
    journal.current().facts["g_against_a22"] = {"g": g[shown].round(3).tolist(), "a22": a22[shown].round(3).tolist()}
