"""H's diagonal as the denominator, and the error of a value that is measured from a base."""

import numpy as np
import pytest
from cases import make_case, model_keys
from numpy.testing import assert_allclose
from textbook import Textbook, keyed

from vcest import run_reliability
from vcest.inputs.sources import Sources
from vcest.reliability import denominators
from vcest.runtime import journal

APPROXIMATE = ("reliability.method=approximate", "reliability.sample=0")


def test_the_sampled_diagonal_of_h_is_the_exact_one(case, monkeypatch):
    keys = model_keys("complete", case)
    genotyped = Sources(case.parameters(keys)).single_step.genotyped
    monkeypatch.setattr(denominators, "DRAWS", 40_000)
    monkeypatch.setattr(journal, "warn", lambda text: None)
    found = denominators.sampled_h_diagonal(genotyped, np.random.default_rng(1))
    exact = Textbook(case, keys).groups["genetic"].exact
    assert_allclose(np.sort(found), np.sort(exact), atol=0.02)
    assert_allclose(found[genotyped.levels], genotyped.g.diagonal(), atol=1e-10)


def test_an_animal_without_information_has_no_reliability_on_the_scale_of_h(case):
    """Records with an overwhelming residual variance inform no animal."""
    keys = model_keys("complete", case) | {"traits": ["p"], "residual": 1e9}
    keys["random"]["genetic"]["covariance"] = 1
    customary = run_reliability(case.parameters(keys)).tables["reliabilities"]
    on_h = run_reliability(case.parameters(keys, "reliability.denominator=h")).tables["reliabilities"]
    assert customary.reliability.max() > 0.01
    assert on_h.reliability.max() < 1e-6
    assert_allclose(on_h.pev, customary.pev)


@pytest.mark.parametrize("name", ["one_trait", "complete_groups", "metafounders"])
def test_the_approximate_error_from_a_base_is_near_the_exact_one(tmp_path, name):
    case = make_case(tmp_path, 2, animals=150, records=200, genotyped=50, markers=200)
    keys = model_keys(name, case) | {"base": {"column": "sex", "values": ["F"]}}
    exact = keyed(run_reliability(case.parameters(keys)).tables["reliabilities"]).pev_base.dropna()
    found = keyed(run_reliability(case.parameters(keys, *APPROXIMATE)).tables["reliabilities"]).pev_base
    ratio = (found / exact).dropna()
    assert len(ratio) == len(exact)
    assert (ratio - 1).abs().mean() < 0.05
