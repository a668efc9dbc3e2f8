"""The length of a run, its results, its checkpoints and its refusals."""

import numpy as np
import pytest
from cases import make_case, model_keys
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from probit import categorise

from vcest import InputError, run_blup, run_gibbs, run_report
from vcest.gibbs import run
from vcest.gibbs.chain import Chain


@pytest.fixture
def keys(case):
    keys = categorise(case, model_keys("complete_groups", case) | {"fixed": [{"covariate": "age"}]}, q=[0.3, 0.6])
    keys["random"]["genetic"]["prior"] = {"scale": [[10, 0], [0, 10]], "df": 20}
    return keys | {"gibbs": {"chains": 2, "iterations": 140, "ess": 0}}


def assert_same(one, other):
    assert one.tables.keys() == other.tables.keys()
    for name, table in one.tables.items():
        assert_frame_equal(table, other.tables[name], check_exact=True)


def test_it_runs_until_the_chains_suffice(case):
    keys = {"traits": "p", "random": {"herd": {"terms": "herd"}}, "reml": {"derived": {"sd": "sqrt(herd)"}}}
    result = run_gibbs(case.parameters(keys))
    variances = result.tables["variances"]
    assert result.converged
    assert variances.ess.min() >= 400 and variances.rhat.max() < 1.01
    samples = result.tables["samples"]
    assert list(samples.columns) == ["chain", "iteration", "herd|herd|p|herd|p", "residual|-|p|-|p"]
    assert samples.iteration.min() == result.summary["burn_in"] + 1 > 1
    herd, residual = samples.to_numpy()[:, 2:].T
    assert_allclose(variances[["estimate", "se", "lower"]].iloc[0], [herd.mean(), herd.std(), np.quantile(herd, 0.025)])
    ratio = (herd / (herd + residual)).mean()
    assert_allclose(result.tables["derived"].estimate, [ratio, 1 - ratio, np.sqrt(herd).mean()])
    assert result.summary["priors"]["herd"]["default"]


def test_default_priors_are_free_of_units(case):
    keys = {"traits": ["a", "b"], "random": {"g": {"terms": "animal", "relationship": "pedigree"}}}
    keys["gibbs"] = {"chains": 1, "iterations": 40, "ess": 0}
    before = run_gibbs(case.parameters(keys)).tables["variances"].estimate
    case.records["b"] *= 1000
    case.save_records()
    assert_allclose(run_gibbs(case.parameters(keys)).tables["variances"].estimate, before * [*[1, 1e3, 1e6] * 2], 1e-6)


def test_the_seed_decides_whatever_the_threads(case, keys, monkeypatch):
    first = run_gibbs(case.parameters(keys))
    monkeypatch.setattr(run, "_WORTH_THREADS", 0)
    assert_same(first, run_gibbs(case.parameters(keys)))
    assert not first.tables["samples"].equals(run_gibbs(case.parameters(keys, "gibbs.seed=2")).tables["samples"])


def test_an_interrupted_run_and_a_short_one_resume_to_the_same_result(case, keys, monkeypatch):
    whole = run_gibbs(case.parameters(keys))
    advance = Chain.advance

    def stop_in_the_second_chain(chain, target, seconds):
        advance(chain, min(target, 100 - 7 * chain.number), seconds)
        if chain.state.iteration == 93:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chain, "advance", stop_in_the_second_chain)
        run_gibbs(case.parameters(keys), checkpoint=True)
    with pytest.raises(InputError, match=r"the key gibbs\.seed changed"):
        run_gibbs(case.parameters(keys, "gibbs.seed=2"), resume=True)
    assert_same(whole, run_gibbs(case.parameters(keys), resume=True))

    short = run_gibbs(case.parameters(keys, "gibbs.iterations=50", "gibbs.ess=400"), checkpoint=True)
    assert not short.converged and len(short.tables["samples"])
    assert "against the 400 wanted" in short.summary["warnings"][-1]
    assert_same(whole, run_gibbs(case.parameters(keys), resume=True))


def test_the_results_serve_blup_and_the_report(case, keys):
    keys |= {"base": {"column": "sex", "values": "F"}, "index": {"p": 1, "q": 2}}
    result = run_gibbs(case.parameters(keys))
    result.write(case.folder / "sampled")
    assert result.tables["thresholds"].se.isna().tolist() == [True, False]
    assert "observed_ratio" in set(result.tables["derived"].name)
    modes = run_blup(case.parameters(keys, "variances=sampled/variances.txt")).tables["solutions"]
    means = result.tables["solutions"]
    assert_frame_equal(means.iloc[:, :4], modes.iloc[:, :4])
    assert np.corrcoef(means.solution, modes.solution)[0, 1] > 0.95
    assert "posterior samples" in run_report(case.folder / "sampled").report[0]


def test_a_drifting_variance_is_no_result(tmp_path):
    case = make_case(tmp_path, 1, animals=200, records=200)
    case.records["animal"] = case.ids
    case.records["herd"] = np.arange(200) % 40
    keys = {"traits": ["p"], "fixed": "herd", "random": {"genetic": {"terms": "animal", "relationship": "pedigree"}}}
    result = run_gibbs(case.parameters(categorise(case, keys | {"residual": {"covariance": [[1]]}}, p=[0.5])))
    assert not result.converged and list(result.tables) == ["samples", "findings"]
    assert "in genetic drifts" in result.summary["warnings"][-1]
    assert "Make herd random" in result.summary["warnings"][-1]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("random.genetic.prior.df=1", "prior.df: with df 1 the prior of genetic is improper.*above 1"),
        ("random.genetic.prior.scale=[[1, 1], [1, 1]]", "prior.scale: the prior of genetic is improper"),
        ("residual.prior={scale: 1, df: 3}", "residual.prior.scale: this must be a 2 by 2 matrix"),
        ("residual.prior={df: 3}", "residual.prior.scale: this is required"),
        ("random.genetic.structure={rank: 1}", "gibbs cannot sample a matrix of reduced rank"),
        ("random.h={terms: herd, covariance: [[1, 1], [1, 1]], estimate: false}", "held at a singular matrix"),
        ("gibbs.burn_in=140", "140 iterations leave hardly a sample"),
    ],
)
def test_refusals(case, keys, setting, message):
    with pytest.raises(InputError, match=message):
        run_gibbs(case.parameters(keys, setting))
