"""H's diagonal as the denominator, and the error of a value that is measured from a base."""

import numpy as np
import pytest
from cases import make_case, model_keys, seeds
from hypothesis import given, settings
from numpy.testing import assert_allclose
from textbook import Textbook, keyed

from vcest import run_reliability
from vcest.inputs.sources import Sources
from vcest.relationships.single_step.diagonal import exact_h_diagonal, sampled_h_diagonal
from vcest.reliability import denominators

APPROXIMATE = ("reliability.method=approximate", "reliability.sample=0")


@pytest.mark.parametrize("name", ["complete", "apy", "metafounders", "groups", "no_inbreeding", "negative_shift"])
@settings(max_examples=4)
@given(seed=seeds)
def test_the_diagonal_of_h_is_the_dense_one(folder, name, seed):
    case = make_case(folder(), seed, genotyped=12)
    keys = model_keys(name, case)
    h = Sources(case.parameters(keys)).single_step
    expected = h.multiply(np.eye(h.size)).diagonal()
    assert_allclose(exact_h_diagonal(h.genotyped), expected, atol=1e-9)
    sampled = sampled_h_diagonal(h.genotyped, np.random.default_rng(1), 10_000)
    assert_allclose(sampled, expected, atol=4 * 2 * expected.max() / 10_000**0.5)
    assert_allclose(sampled[h.genotyped.levels], expected[h.genotyped.levels], atol=1e-10)


def test_only_a_large_approximation_samples_the_diagonal(case, monkeypatch, caplog):
    caplog.set_level("INFO", "vcest")
    keys = model_keys("complete", case)
    monkeypatch.setattr(denominators, "DRAWS", 16)
    monkeypatch.setattr(denominators, "_MOST_EXACT", 0)
    run_reliability(case.parameters(keys))
    assert "H's diagonal is estimated" not in caplog.text
    run_reliability(case.parameters(keys, *APPROXIMATE))
    assert "H's diagonal is estimated from 16 samples" in caplog.text


@pytest.mark.parametrize("method", [(), APPROXIMATE])
@pytest.mark.parametrize("name", ["complete", "apy", "metafounders", "random_groups", "no_inbreeding"])
def test_an_animal_without_information_has_no_reliability(case, name, method):
    """Records with an overwhelming residual variance inform no animal."""
    keys = model_keys(name, case) | {"traits": ["p"], "residual": 1e9}
    keys["random"]["genetic"]["covariance"] = 1
    is_sampled = method and name == "metafounders"  # the share of the unknown metafounders
    table = run_reliability(case.parameters(keys, *method)).tables["reliabilities"]
    assert table.reliability.max() < (0.03 if is_sampled else 1e-4)


def test_one_plus_f_may_still_be_asked_for(case):
    keys = model_keys("complete", case)
    on_h, customary = (
        keyed(run_reliability(case.parameters(keys, *overrides)).tables["reliabilities"]).sort_index()
        for overrides in ((), ["reliability.denominator=pedigree"])
    )
    assert_allclose(on_h.pev, customary.pev)
    effect = Textbook(case, keys).groups["genetic"]
    for table, k in ((on_h, effect.exact), (customary, effect.customary)):
        found = table.loc["genetic", "animal", "p"].loc[case.ids]
        expected = 1 - found.pev / (k * keys["random"]["genetic"]["covariance"][0][0])
        assert_allclose(found.reliability, np.maximum(expected, 0), atol=1e-9)


@pytest.mark.parametrize("name", ["one_trait", "complete_groups", "metafounders"])
def test_the_approximate_error_from_a_base_is_near_the_exact_one(tmp_path, name):
    case = make_case(tmp_path, 2, animals=150, records=200, genotyped=50, markers=200)
    keys = model_keys(name, case) | {"base": {"column": "sex", "values": ["F"]}}
    exact = keyed(run_reliability(case.parameters(keys)).tables["reliabilities"]).pev_base.dropna()
    found = keyed(run_reliability(case.parameters(keys, *APPROXIMATE)).tables["reliabilities"]).pev_base
    ratio = (found / exact).dropna()
    assert len(ratio) == len(exact)
    assert (ratio - 1).abs().mean() < 0.05
