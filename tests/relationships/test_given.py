"""A user's matrix that is not quite positive semi-definite."""

import numpy as np
import pytest
from cases import model_keys, write_triplets
from numpy.testing import assert_allclose
from textbook import Textbook

from vcest import InputError, run_blup


def keys_with(case, matrix):
    keys = model_keys("one_trait", case)
    write_triplets(case.folder / "k.txt", case.ids, matrix)
    keys["random"]["genetic"]["relationship"] = {"matrix": "k.txt"}
    return keys


def pairwise_g():
    """As PLINK and GCTA make it: each entry from the markers that both animals have."""
    rng = np.random.default_rng(0)
    called = rng.random((50, 40)) > 0.03
    z = rng.normal(size=(50, 40)) * called
    return z @ z.T / (1.0 * called @ called.T)


def test_a_g_from_pairwise_complete_calls_is_mended_and_the_change_stated(case):
    values, vectors = np.linalg.eigh(pairwise_g())
    assert values[0] < -0.01
    keys = keys_with(case, pairwise_g())
    result = run_blup(case.parameters(keys))
    book = Textbook(case, keys)
    book.groups["genetic"].k = vectors * np.maximum(values, 0) @ vectors.T
    assert_allclose(book.fitted_by(result.tables["solutions"]), book.fitted(book.given()), atol=1e-7)
    change = np.abs(book.groups["genetic"].k - pairwise_g()).max()
    assert f"negative eigenvalues, down to {values[0]:.2g}" in result.summary["warnings"][0]
    assert f"no entry by more than {change:.2g}" in result.summary["warnings"][0]


def test_a_wrong_entry_is_refused_by_its_animal(case):
    matrix = pairwise_g()
    matrix[7, 3] = matrix[3, 7] = 2
    with pytest.raises(InputError, match=f"not positive semi-definite.*those of ({case.ids[3]}|{case.ids[7]}),"):
        run_blup(case.parameters(keys_with(case, matrix)))
