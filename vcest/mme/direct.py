"""The equations as a sparse matrix: their graph, their Cholesky factor, and their selected inverse."""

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
    """Order the equations for a sparse factor. The result serves all (co)variances of the same ranks.

    A node of the graph is a level with all its components. Two are linked by a record or by a prior.
    """
    elements = Elements(equations)
    sizes = np.array([block.size for block in equations.blocks], int)
    ranks = np.array([block.rank for block in equations.blocks], int)
    nodes = int(sizes.sum())
    first_node = dict(zip(equations.blocks, (np.cumsum(sizes) - sizes).tolist()))
    node_of_equation = np.repeat(np.arange(nodes), np.repeat(ranks, sizes))
    node_of_equation[equations.dropped] = -1
    with journal.phase("ordering"):
        links = [np.empty((2, 0), np.int32)]
        cliques = []
        for pair in combinations(elements.terms, 2):
            levels = np.array([placed.unknown[elements.sparse_records] for placed in pair])
            offsets = np.array([[first_node[placed.block]] for placed in pair], np.int32)
            links.append(levels[:, levels.min(0) >= 0] + offsets)
        for block in equations.random:
            assert block.precision
            links.append(np.array(sparse.tril(block.precision.sparse, -1).coords) + first_node[block])
            cliques.append(first_node[block] + block.precision.dense_unknowns)
            if block.precision.has_derived_levels:
                cliques.append(first_node[block] + np.arange(block.size))
        if elements.clique:
            cliques.append(np.concatenate([first_node[block] + levels for block, levels in elements.clique]))
        ends = np.hstack(links)
        graph = sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (nodes, nodes))
        return analyse(graph, node_of_equation, cliques)


def factorise(equations: Equations, analysis: Analysis) -> Cholesky:
    """Assemble C on the pattern of its factor, and factorise it there."""
    with journal.phase("assembling"):
        matrix = PanelMatrix(analysis.layout)
        Elements(equations).add_to(matrix)
        for block in equations.random:
            precision = block.precision
            assert precision
            matrix.add_kronecker(block.numbers(), precision.sparse, block.g0_inverse)
            if len(precision.dense_unknowns):
                matrix.add_kronecker(block.numbers(precision.dense_unknowns), precision.dense, block.g0_inverse)
    with journal.phase("factorising"):
        return Cholesky(matrix)


def selected_inverse(factor: Cholesky) -> PanelMatrix:
    """The entries of C^-1 on the factor's pattern. The factor is spent."""
    with journal.phase("inverting"):
        return factor.into_inverse()


@contextmanager
def refusing_singular(model: Model) -> Iterator[None]:
    """With dependent levels removed, only extreme (co)variances, weights or covariates can stop a factorisation."""
    try:
        yield
    except NotPositiveDefiniteError:
        raise InputError(
            f"{model.where('')}: the equations are singular to working precision. Look for a variance or "
            "weight that is many orders of magnitude off the others, and centre large covariates."
        ) from None
