"""tau and omega. The test of combinations holds their solutions and marker effects to dense algebra."""

import numpy as np
import pytest
from cases import model_keys
from numpy.testing import assert_allclose
from textbook import Textbook

from vcest import InputError, run_blup, run_check, run_reliability
from vcest.inputs.sources import Sources
from vcest.relationships.apy.matrix import Apy
from vcest.runtime import memory
from vcest.runtime.errors import ResourceError


def apy_keys(case, **weights):
    keys = model_keys("apy", case)
    return keys | {"genotypes": keys["genotypes"] | weights}


@pytest.fixture
def without_dense_apy(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("APY was made dense")

    monkeypatch.setattr(Apy, "inverse", refuse)
    monkeypatch.setattr(Apy, "block", refuse)


@pytest.mark.parametrize("weights", [{"tau": 1.4}, {"tau": 0.9, "omega": 0.7}, {"omega": 1.05}])
def test_apy_stays_sparse_in_iteration_and_in_planning(case, without_dense_apy, weights):
    keys = apy_keys(case, **weights)
    book = Textbook(case, keys)
    solutions = run_blup(case.parameters(keys, "blup={solver: pcg, tolerance: 1e-7}")).tables["solutions"]
    assert_allclose(book.fitted_by(solutions), book.fitted(book.given()), atol=1e-6)
    assert run_check(case.parameters(keys)).summary["forecast"]["blup"]


def test_a_dense_matrix_is_planned_before_it_is_made(case, without_dense_apy, monkeypatch):
    monkeypatch.setattr(memory, "_limit", 1 << 20)
    with pytest.raises(ResourceError, match=r"needs about .*omega at 1"):
        run_reliability(case.parameters(apy_keys(case, omega=0.7)))


@pytest.mark.parametrize("solver", ["pcg", "direct"])
def test_an_indefinite_h_is_refused(case, solver):
    with pytest.raises(InputError, match="H is not positive definite with tau 1 and omega 3"):
        run_blup(case.parameters(apy_keys(case, omega=3), f"blup.solver={solver}"))


@pytest.mark.parametrize("weights", [{"tau": 1.4}, {"tau": 0.9, "omega": 0.7}])
def test_samples_have_the_covariance_h(case, weights):
    keys = apy_keys(case, **weights)
    h = Sources(case.parameters(keys)).single_step
    samples = h.sample(np.random.default_rng(0), 4000)[[h.ids.to_pylist().index(name) for name in case.ids]]
    expected = Textbook(case, keys).groups["genetic"].k
    assert np.abs(samples @ samples.T / 4000 - expected).max() < 5 * np.sqrt(2 / 4000) * expected.diagonal().max()
