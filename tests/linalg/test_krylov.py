"""Conjugate gradients against a dense solve."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vcest.linalg.krylov import conjugate_gradients

seeds = st.integers(0, 10**6)


@given(seed=seeds)
def test_conjugate_gradients_meet_their_error_bound(seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(80, 80)))[0]
    matrix = basis * np.geomspace(1e-4, 1, 80) @ basis.T
    right = rng.normal(size=(80, 3)) * [1, 0, 1e-3]
    iterated = conjugate_gradients(lambda x: matrix @ x, lambda r: r, right, 1e-5, 2000)
    error = iterated.solution - np.linalg.solve(matrix, right)
    assert iterated.converged
    assert np.sqrt(np.diag(error.T @ matrix @ error)).max() < 1e-5
    assert not conjugate_gradients(lambda x: matrix @ x, lambda r: r, right, 1e-5, 3).converged
