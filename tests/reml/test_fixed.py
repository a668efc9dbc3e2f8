"""Tests, standard errors and predicted means of fixed effects."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth
from textbook import Textbook, keyed

from vcest import load_parameters, run_reml
from vcest.engines import sparse
from vcest.mme.direct import factorise
from vcest.reml.fixed.tests import FixedTester


@pytest.fixture
def case(tmp_path):
    return make_case(tmp_path, 2, records=120)


def wald(book, columns, carries_mean):
    """The fall in the GLS residual sum of squares from adding these columns last, and its df."""
    whiten = np.linalg.inv(np.linalg.cholesky(book.v(book.given())))
    others = np.delete(book.whole_x, columns, axis=1)
    if carries_mean:
        others = np.column_stack([others, book.whole_x[:, columns].sum(1)])
    small, large = (orth(whiten @ x, 1e-10) for x in (others, book.whole_x))
    df = large.shape[1] - small.shape[1]
    y = whiten @ book.y
    return df, (np.sum((y @ large) ** 2) - np.sum((y @ small) ** 2)) / df if df else np.nan


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("groups", "sparse"),
        ("unequal", "dense"),
        ("complete", "canonical"),
        ("complete", "spectral"),
        ("groups", "monte_carlo"),
    ],
)
def test_each_term_given_the_others(case, name, engine):
    keys = model_keys(name, case)
    if name == "groups":
        keys["fixed"] = ["herd", "sex", {"class": ["herd", "sex"], "traits": ["a"]}, {"covariate": "age"}]
    held = [f"random.{group}.estimate=false" for group in keys["random"]]
    result = run_reml(case.parameters(keys, f"reml.engine={engine}", "residual.estimate=false", *held))
    book = Textbook(case, keys)
    names = [(part.term.split("[")[0], part.trait) for part in book.fixed for _ in part.ids]
    for row in result.tables["fixed_tests"].itertuples():
        columns = [number for number, key in enumerate(names) if key == (row.term, row.trait)]
        assert_allclose([row.df, row.f_value], wald(book, columns, row.term != "age"), rtol=1e-3)

    solutions = keyed(result.tables["solutions"])
    index = [("fixed", part.term, part.trait, level) for part in book.fixed for level in part.ids]
    errors = solutions.se[index].to_numpy()
    book.hold_at_zero(np.flatnonzero(np.isnan(errors)))
    covariances = np.linalg.inv(book.x.T @ np.linalg.solve(book.v(book.given()), book.x))
    if name != "groups":  # which group is zero would have to be matched too
        assert_allclose(errors[~np.isnan(errors)], np.sqrt(covariances.diagonal()), rtol=1e-6)


def test_a_balanced_split_plot_has_its_textbook_analysis(tmp_path):
    rng = np.random.default_rng(0)
    plots = pd.MultiIndex.from_product([range(5), [*"ABC"], [*"wxyz"]], names=["block", "variety", "dose"]).to_frame(
        index=False
    )
    plots["y"] = rng.normal(size=60) + np.repeat(rng.normal(size=15), 4) + 2 * np.repeat(rng.normal(size=5), 12)
    plots.to_csv(tmp_path / "plots.csv", index=False)
    keys = {
        "data": str(tmp_path / "plots.csv"),
        "traits": "y",
        "fixed": ["variety", "dose"],
        "random": {"block": {"terms": "block"}, "plot": {"terms": [{"class": ["block", "variety"]}]}},
    }
    tables = run_reml(load_parameters(keys)).tables
    whole = plots.y.to_numpy().reshape(5, 3, 4).mean(2)
    error = ((whole - whole.mean(0) - whole.mean(1, keepdims=True) + whole.mean()) ** 2).sum() / 8
    f_value = 5 * whole.mean(0).var(ddof=1) / error
    variety, dose = tables["fixed_tests"].itertuples()
    assert_allclose([variety.df, variety.den_df, dose.df, dose.den_df], [2, 8, 3, 42], rtol=1e-4)
    assert_allclose([variety.f_value, variety.p_value], [f_value, stats.f.sf(f_value, 2, 8)], rtol=1e-4)
    means = tables["predicted_means"].query("term == 'variety'")
    assert_allclose(means["mean"], whole.mean(0))
    assert_allclose(means.se, np.sqrt(tables["variances"].estimate @ [1 / 5, 1 / 5, 1 / 20]))


def test_means_are_at_the_mean_covariate_and_need_all_cells(case):
    keys = {"traits": "p", "fixed": ["herd", "sex", {"class": "sex", "covariate": "age"}]}
    tables = run_reml(case.parameters(keys)).tables
    b = keyed(tables["solutions"]).solution.sort_index()["fixed"]
    others = b["sex"].mean() + b["sex:age"].mean() * case.records.age.mean()
    assert_allclose(tables["predicted_means"].query("term == 'herd'")["mean"], b["herd"] + others)

    case.records.loc[case.records.herd == 1, "sex"] = "F"
    case.save_records()
    means = run_reml(case.parameters(keys | {"fixed": ["herd", "sex", {"class": ["herd", "sex"]}]})).tables[
        "predicted_means"
    ]
    assert means.query("term == 'herd'")["mean"].isna().tolist() == [True, False, False, False]


def test_a_large_class_is_passed_over_and_named(case, caplog):
    caplog.set_level("INFO")
    result = run_reml(case.parameters({"traits": "p", "fixed": ["herd", "sex"], "reml": {"most_tested": 3}}))
    assert result.tables["fixed_tests"].f_value.isna().tolist() == [True, False]
    assert "No test or standard errors for herd (p, 4 solutions)" in caplog.text


@pytest.mark.parametrize("limit", [1, 200])
def test_the_tests_use_the_factor_of_the_last_iterate(case, monkeypatch, limit):
    factorised = []

    def counting(*arguments):
        factorised.append(arguments)
        return factorise(*arguments)

    monkeypatch.setattr(sparse, "factorise", counting)
    parameters = case.parameters(model_keys("complete", case), "reml.engine=sparse", f"reml.max_iterations={limit}")
    prepared = run_reml(parameters)
    count = len(factorised)
    monkeypatch.setattr(FixedTester, "prepare", lambda *arguments: None)
    afterwards = run_reml(parameters)
    assert len(factorised) - count == count + 1
    for name in ("fixed_tests", "predicted_means", "solutions"):
        pd.testing.assert_frame_equal(prepared.tables[name], afterwards.tables[name])
