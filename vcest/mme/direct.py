"""The equations as a sparse matrix: their graph, their factor, and their selected inverse."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations

import numpy as np
from scipy import sparse

from vcest.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.symbolic import Analysis, analyse
from vcest.mme.elements import Elements
from vcest.mme.equations import Equations
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.errors import InputError


def analyse_equations(equations: Equations) -> Analysis:
    """Order the levels. The result serves all (co)variances of the same ranks."""
    elements, blocks = Elements(equations), equations.blocks
    firsts = np.cumsum([0, *(block.size for block in blocks)])
    first = {id(block): int(start) for block, start in zip(blocks, firsts)}
    node_of = np.repeat(
        np.arange(firsts[-1]), np.repeat([b.rank for b in blocks], [b.size for b in blocks]).astype(int)
    )
    node_of[equations.dropped] = -1
    with journal.phase("ordering"):
        pairs, cliques = [np.empty((2, 0), np.int32)], []
        for slots in combinations(elements.slots, 2):
            levels = np.array([slot.unknown[elements.light] for slot in slots])
            pairs.append(
                levels[:, levels.min(0) >= 0] + np.array([[first[id(slot.block)]] for slot in slots], np.int32)
            )
        for block in equations.random:
            assert block.precision
            pairs.append(np.array(sparse.tril(block.precision.sparse, -1).coords) + first[id(block)])
            cliques.append(first[id(block)] + block.precision.block)
            if len(block.precision.derived):
                cliques.append(first[id(block)] + np.arange(block.size))
        if elements.reach:
            cliques.append(np.concatenate([first[id(block)] + levels for block, levels in elements.reach]))
        ends = np.hstack(pairs)
        edges = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (firsts[-1], firsts[-1]))
        return analyse(edges, node_of, cliques)


def factorise(equations: Equations, analysis: Analysis) -> Cholesky:
    with journal.phase("assembling"):
        matrix = PanelMatrix(analysis.layout)
        Elements(equations).add_to(matrix)
        for block in equations.random:
            assert block.precision
            matrix.add_kronecker(block.numbers(), block.precision.sparse, block.inner)
            if len(block.precision.block):
                matrix.add_kronecker(block.numbers(block.precision.block), block.precision.dense, block.inner)
    with journal.phase("factorising"):
        return Cholesky(matrix)


def selected_inverse(factor: Cholesky) -> PanelMatrix:
    with journal.phase("inverting"):
        return factor.into_inverse()


@contextmanager
def refusing_singular(model: Model) -> Iterator[None]:
    """With dependent levels removed, only extreme (co)variances, weights or covariates can stop a factorisation."""
    try:
        yield
    except NotPositiveDefiniteError:
        raise InputError(
            f"{model.parameters.where('')}: the equations are singular to working precision. Look for a variance or "
            "weight that is many orders of magnitude off the others, and centre large covariates."
        ) from None
