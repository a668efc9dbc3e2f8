"""The sparse factor, its solves and its selected inverse, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from vcest.kernels import jit
from vcest.linalg import entries as entries_module
from vcest.linalg import symbolic
from vcest.linalg.cholesky import Cholesky, NotPositiveDefiniteError
from vcest.linalg.entries import PanelMatrix
from vcest.linalg.supernodal import inverse as inverse_module
from vcest.linalg.supernodal import schedule
from vcest.linalg.supernodal.ordering import minimum_degree
from vcest.linalg.symbolic import analyse
from vcest.runtime import threads

seeds = st.integers(0, 10**6)


def random_system(seed, nodes):
    """A matrix on nodes of several sizes, with a clique and some equations left out."""
    rng = np.random.default_rng(seed)
    node_of = rng.permutation(np.repeat(np.arange(nodes), rng.integers(1, 5, nodes)))
    node_of[1:][rng.random(len(node_of) - 1) < 0.1] = -1
    edges = rng.random((nodes, nodes)) < rng.uniform(0.2, 3) / nodes
    clique = rng.choice(nodes, rng.integers(0, nodes // 3 + 1), replace=False)
    adjacent = edges | edges.T | np.eye(nodes, dtype=bool)
    adjacent[np.ix_(clique, clique)] = True
    pattern = adjacent[np.ix_(node_of, node_of)] & np.outer(node_of >= 0, node_of >= 0)
    matrix = np.tril(rng.normal(size=pattern.shape)) * pattern
    matrix += matrix.T
    matrix[np.diag_indices_from(matrix)] = np.abs(matrix).sum(1) + 1
    return analyse(sparse.csr_array(edges), node_of, [clique]), matrix, pattern


def stored(analysis, matrix):
    panels = PanelMatrix(analysis.layout)
    panels.add_kronecker(np.arange(len(matrix))[:, None], sparse.csr_array(matrix), np.ones((1, 1)))
    return panels


@pytest.mark.parametrize("in_tasks", [False, True])
@pytest.mark.parametrize("panel", [5, 40, symbolic.PANEL])
@given(seed=seeds, nodes=st.integers(1, 250))
def test_factor_solve_and_selected_inverse_match_dense(monkeypatch, in_tasks, panel, seed, nodes):
    if in_tasks:
        monkeypatch.setattr(threads, "_limit", 3)
        monkeypatch.setattr(schedule, "LEAST_WORK", 0)
        monkeypatch.setattr(inverse_module, "_LEAST_SHARE", 2)
        monkeypatch.setattr(entries_module, "_LEAST_SHARE", 2)
    monkeypatch.setattr(symbolic, "PANEL", panel)
    analysis, matrix, pattern = random_system(seed, nodes)
    kept = np.flatnonzero(pattern.diagonal())
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(matrix[np.ix_(kept, kept)])
    right = np.random.default_rng(seed).normal(size=(len(matrix), 1 + seed % 7))

    factor = Cholesky(stored(analysis, matrix))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix[np.ix_(kept, kept)])[1])
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-12)
    half = factor.forward(right)
    assert_allclose(half.T @ half, right.T @ inverse @ right, atol=1e-10)
    rows, columns = np.nonzero(pattern)
    entries = factor.into_inverse().take(rows[:, None], columns[:, None])
    assert_allclose(entries.ravel(), inverse[rows, columns], atol=1e-12)


@pytest.mark.parametrize("sides", [1, 3, 8])
def test_solves_that_are_compiled_for_their_columns(monkeypatch, sides):
    monkeypatch.setattr(jit, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(symbolic, "PANEL", 50)
    analysis, matrix, pattern = next(
        system for system in (random_system(seed, 400) for seed in range(50)) if system[0].width.max() > 200
    )
    kept = np.flatnonzero(pattern.diagonal())
    right = np.random.default_rng(0).normal(size=(len(matrix), sides))
    solution = Cholesky(stored(analysis, matrix)).solve(right)
    assert_allclose(solution[kept], np.linalg.solve(matrix[np.ix_(kept, kept)], right[kept]), atol=1e-12)


@given(seed=seeds, nodes=st.integers(1, 60))
def test_counts_are_those_of_the_dense_factor(seed, nodes):
    analysis, _, pattern = random_system(seed, nodes)
    place = analysis.layout.position[:-1]
    order = np.argsort(place)[(place < 0).sum() :]
    filled = np.tril(pattern[np.ix_(order, order)])
    for j in range(len(filled)):
        filled[j:, j:] |= np.tril(np.outer(filled[j:, j], filled[j:, j]))
    assert analysis.nonzeros == filled.sum()
    assert analysis.flops == pytest.approx((filled.sum(0) ** 2).sum())


def test_minimum_degree_leaves_a_tree_without_fill():
    rng = np.random.default_rng(1)
    n = 3000
    edges = sparse.csr_array((np.ones(n - 1), (np.arange(1, n), rng.integers(0, np.arange(1, n)))), (n, n))
    assert sorted(minimum_degree(edges + edges.T, np.ones(n, int))) == list(range(n))
    assert analyse(edges, np.arange(n)).nonzeros == 2 * n - 1


def test_minimum_degree_beats_the_band_on_a_grid():
    side = 60
    line = sparse.diags_array([np.ones(side - 1)], offsets=[1])
    edges, nodes = sparse.kronsum(line, line), np.arange(side**2)
    assert analyse(edges, nodes).nonzeros < 0.35 * analyse(edges, nodes, order=nodes).nonzeros


@given(seed=seeds)
def test_dense_kronecker_blocks(seed):
    rng = np.random.default_rng(seed)
    m, k = rng.integers(1, 20), rng.integers(1, 4)
    equations = rng.permutation(m * k).reshape(m, k)
    node_of = np.argsort(equations.ravel()) // k
    panels = PanelMatrix(analyse(sparse.csr_array((m, m)), node_of, [np.arange(m)]).layout)
    outer, inner, other = (a + a.T for a in (rng.normal(size=(n, n)) for n in (m, k, m)))
    panels.add_kronecker(equations, outer, inner)
    assert_allclose(panels.take_dense(equations.ravel()), np.kron(outer, inner))
    for form in (other, sparse.csr_array(other)):
        assert_allclose(panels.trace_kronecker(equations, form), np.trace(other @ outer) * inner, atol=1e-10)


def test_an_indefinite_matrix_is_refused_by_its_equation():
    matrix = np.diag([1.0, -1.0, 1.0])
    with pytest.raises(NotPositiveDefiniteError) as refusal:
        Cholesky(stored(analyse(sparse.csr_array(matrix), np.arange(3)), matrix))
    assert refusal.value.equation == 1


@given(seed=seeds)
def test_dependent_equations_are_skipped(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 12)) @ rng.integers(-1, 2, (12, 20))
    matrix = x.T @ x
    factor = Cholesky(stored(analyse(sparse.csr_array(matrix), np.arange(20)), matrix), skip=1e-7)
    right = matrix @ rng.normal(size=(20, 1))
    assert len(factor.skipped) == 20 - np.linalg.matrix_rank(x)
    assert_allclose(matrix @ factor.solve(right), right, atol=1e-6)
