"""No result depends on a covariate's origin or unit, on a trait's unit, or on the order of the lines."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys, seeds
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import Textbook, keyed

from vcest import InputError, run_blup, run_gibbs, run_reliability, run_reml
from vcest.mme.standard_errors import standard_errors

GENETIC = {"genetic": {"terms": ["animal"], "relationship": "pedigree", "covariance": 0.6}}
BASIC = {"traits": ["p"], "random": GENETIC, "residual": {"covariance": 1.2}}

origins = st.sampled_from([-730_000, 2010, 45_000, 20_200_101])
units = st.sampled_from([2.0**-20, 1, 2.0**20])  # with these, whole numbers move without rounding
degrees = st.integers(1, 3)
NESTINGS = {
    "none": lambda x: ["herd", "sex", x],
    "largest class": lambda x: ["herd", "sex", x | {"class": "herd"}],
    "smaller class": lambda x: ["herd", "sex", x | {"class": "sex"}],
    "class that the data nest": lambda x: ["herd", "sex", x | {"class": "region"}],
    "interaction": lambda x: ["herd", "sex", {"class": ["region", "sex"]}, x | {"class": ["region", "sex"]}],
    "beside a common slope": lambda x: ["herd", "sex", {"covariate": "x"}, x | {"class": "sex"}],
    "two classes": lambda x: ["herd", "sex", x | {"class": "sex"}, x | {"class": "region"}],
}
nestings = st.sampled_from(list(NESTINGS))


def case_with_x(folder, seed):
    case = make_case(folder, seed, records=110)
    x = np.random.default_rng(seed).integers(-6, 7, 110)
    case.records = case.records.assign(x=x, region=1 + case.records.herd // 3)
    case.records[["p", "a"]] += 0.1 * x[:, None] * (case.records[["sex"]].to_numpy() == "F")
    case.records["score"] = np.digitize(case.records.p, case.records.p.quantile([0.35, 0.65]))
    case.save_records()
    return case


def fixed_terms(nesting, degree):
    return NESTINGS[nesting]({"covariate": "x", "polynomial": degree})


def move(case, origin, unit):
    case.records["x"] = (case.records.x + origin) * unit
    case.save_records()


def before_and_after(run, case, keys, origin, unit, *overrides):
    before = run(case.parameters(keys, *overrides))
    move(case, origin, unit)
    return before, run(case.parameters(keys, *overrides))


def breeding_values(result):
    return keyed(result.tables["solutions"]).solution["genetic"].sort_index()


def assert_same_tables(one, other, *names, rtol=1e-5):
    for name in names:
        pd.testing.assert_frame_equal(one.tables[name], other.tables[name], rtol=rtol, atol=1e-8)


@given(seeds, origins, units, nestings, degrees, st.sampled_from(["direct", "pcg"]))
def test_breeding_values_are_the_dense_ones_at_any_origin(folder, seed, origin, unit, nesting, degree, solver):
    case = case_with_x(folder(), seed)
    keys = model_keys("maternal", case) | {"fixed": fixed_terms(nesting, degree)}
    book = Textbook(case, keys)
    expected = book.table(book.given()).solution
    move(case, origin, unit)
    solved = run_blup(case.parameters(keys, f"blup.solver={solver}", "blup.tolerance=1e-7"))
    assert_allclose(keyed(solved.tables["solutions"]).solution[expected.index], expected, atol=1e-5)


@given(seeds, nestings | st.just("no intercepts"), degrees, st.booleans())
def test_fixed_solutions_and_their_errors_are_for_the_users_covariates(folder, seed, nesting, degree, is_legendre):
    case = case_with_x(folder(), seed)
    move(case, 9, 1 / 8)
    x = {"covariate": "x"} | ({"legendre": degree, "range": [0, 2]} if is_legendre else {"polynomial": degree})
    keys = model_keys("maternal", case)
    keys["fixed"] = NESTINGS[nesting](x) if nesting in NESTINGS else ["herd", x | {"class": "sex"}]
    model = case.model(keys)
    book = Textbook(case, keys)
    is_kept = np.concatenate([mask.T.ravel() for mask in model.fixed_part.estimable])
    book.hold_at_zero(np.flatnonzero(~is_kept))
    weighted = np.linalg.solve(book.v(book.given()), book.x)
    covariances = np.linalg.inv(book.x.T @ weighted)

    solutions = run_blup(case.parameters(keys, "blup.solver=direct")).tables["solutions"].solution[: len(is_kept)]
    assert_allclose(solutions[is_kept], covariances @ weighted.T @ book.y, rtol=1e-5, atol=1e-6)
    assert not solutions[~is_kept].any()
    errors = np.concatenate([values.T.ravel() for values in standard_errors(model, model.given_roots())])
    assert_allclose(errors[: len(is_kept)][is_kept], np.sqrt(covariances.diagonal()), rtol=1e-5)
    assert not errors[: len(is_kept)][~is_kept].any()


@given(seeds, origins, units, nestings, degrees, st.sampled_from(["sparse", "dense", "spectral"]))
def test_estimates_tests_and_means(folder, seed, origin, unit, nesting, degree, engine):
    case = case_with_x(folder(), seed)
    keys = BASIC | {"fixed": fixed_terms(nesting, degree), "reml": {"engine": engine, "restarts": 0}}
    before, after = before_and_after(run_reml, case, keys, origin, unit)
    assert_same_tables(before, after, "variances", "derived", "fixed_tests", "predicted_means")
    assert before.tables["predicted_means"]["mean"].notna().all()
    if unit == 1:
        assert after.summary["log_likelihood"] == pytest.approx(before.summary["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_term_is_tested_with_the_covariates_at_their_means(tmp_path, nesting, degree):
    case = case_with_x(tmp_path, degree)
    keys = BASIC | {"fixed": fixed_terms(nesting, degree)}
    case.records["x"] = case.records.x - case.records.x.mean()
    book = Textbook(case, keys)
    move(case, 2010, 1)
    tests = run_reml(case.parameters(keys, "random.genetic.estimate=false", "residual.estimate=false"))
    names = np.array([part.term.split("[")[0] for part in book.fixed for _ in part.ids])
    whiten = np.linalg.inv(np.linalg.cholesky(book.v(book.given())))
    x, y = whiten @ book.whole_x, whiten @ book.y
    for row in tests.tables["fixed_tests"].itertuples():
        others = np.column_stack([x[:, names != row.term], whiten.sum(1)])
        (small, _, small_rank, _), (large, _, rank, _) = (np.linalg.lstsq(columns, y, 1e-10) for columns in (others, x))
        assert row.df == rank - small_rank
        if row.df:
            assert row.f_value == pytest.approx(((x @ large - others @ small) ** 2).sum() / row.df, rel=1e-5)


@settings(max_examples=6)
@given(seeds, origins, units, nestings, degrees)
def test_reliabilities_categorical_traits_and_gibbs(folder, seed, origin, unit, nesting, degree):
    case = case_with_x(folder(), seed)
    linear = BASIC | {"fixed": fixed_terms(nesting, degree)}
    ordinal = linear | {"traits": {"score": {"type": "ordinal"}}, "residual": {}}
    chain = "gibbs={chains: 1, iterations: 40, ess: 0}"

    def results():
        yield run_reliability(case.parameters(linear)).tables["reliabilities"].pev
        yield breeding_values(run_blup(case.parameters(ordinal, "blup.tolerance=1e-7")))
        for keys in (linear, ordinal):
            yield breeding_values(run_gibbs(case.parameters(keys, chain)))

    before = list(results())
    move(case, origin, unit)
    for values, expected in zip(results(), before):
        assert_allclose(values, expected, atol=1e-5)


@settings(max_examples=6)
@given(seeds, st.sampled_from([2010, 45_000]), units)
def test_a_random_slope_beside_its_intercept(folder, seed, origin, unit):
    case = case_with_x(folder(), seed)
    random = {"own": {"terms": ["animal", {"class": "animal", "covariate": "x"}], "relationship": "identity"}}
    keys = {"traits": ["p"], "fixed": ["herd"], "random": random, "reml": {"restarts": 0}}
    before, after = before_and_after(run_reml, case, keys, origin, unit)
    assert after.converged
    assert after.summary["log_likelihood"] == pytest.approx(before.summary["log_likelihood"], abs=1e-5)
    assert_allclose(after.tables["derived"].estimate[:-1], before.tables["derived"].estimate[:-1], atol=1e-4)


@settings(max_examples=8)
@given(seeds, origins, units)
def test_a_log_linear_residual_and_the_run_that_uses_it(folder, seed, origin, unit):
    case = case_with_x(folder(), seed)
    case.records["p"] += np.random.default_rng(seed).normal(size=110) * np.exp(case.records.x / 5)
    case.save_records()
    keys = BASIC | {"fixed": ["herd"], "residual": {"log_linear": ["x"]}}
    before, after = before_and_after(run_reml, case, keys, origin, unit)
    assert_allclose(after.tables["derived"][["estimate", "se"]], before.tables["derived"][["estimate", "se"]], 1e-4)
    assert before.tables["parameters"].name.tolist() == ["log_variance[x]"]
    assert after.tables["parameters"].name.tolist() == ["log_variance[x]", "origin[x]"]

    after.write(case.folder / "fit")
    (genetic, residual), (slope, at) = (after.tables[name].estimate for name in ("variances", "parameters"))
    by_keys = {"log_linear": ["x"], "covariance": residual, "log_variance": [slope], "log_origin": [at]}
    for parameters in (
        case.parameters(keys, "variances=fit/variances.txt"),
        case.parameters(keys | {"residual": by_keys}, f"random.genetic.covariance={genetic}"),
    ):
        assert_allclose(breeding_values(run_blup(parameters)), breeding_values(before), atol=1e-3)


def test_a_residual_that_is_given_at_a_distant_zero_is_refused(tmp_path):
    case = case_with_x(tmp_path, 1)
    move(case, 2010, 1)
    keys = BASIC | {"residual": {"covariance": 1, "log_linear": ["x"], "log_variance": [0.5]}}
    with pytest.raises(InputError, match=r"multiplied by exp\(1005\).*residual.log_origin"):
        run_blup(case.parameters(keys))
    assert run_blup(case.parameters(keys, "residual.log_origin=2010")).converged


def series(case, seed, rho, most_gap):
    """Eleven subjects with ten records each, at whole times x."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.integers(1, most_gap + 1, (11, 10)), axis=1)
    lags = np.abs(times[:, :, None] - times[:, None])
    values = np.linalg.cholesky(rho**lags) @ rng.normal(size=(11, 10, 1))
    case.records = case.records.assign(x=times.ravel(), subject=np.repeat(range(11), 10))
    case.records["p"] = 2 * values.ravel() + rng.normal(size=110)
    case.save_records()
    return {
        "traits": ["p"],
        "random": {"genetic": {"terms": [{"class": ["subject", "x"]}], "relationship": {"ar1": "x"}}},
    }


@settings(max_examples=12)
@given(seeds, st.sampled_from([2, 7, 42, 86_400]), st.sampled_from([(0.7, 1), (-0.7, 1), (0.8, 3), (0.99, 80)]))
@example(0, 42, (0.0, 80))
def test_ar1_on_an_axis_of_any_unit(folder, seed, unit, process):
    case = case_with_x(folder(), seed)
    keys = series(case, seed, *process)
    before, after = before_and_after(run_reml, case, keys, 45_000, unit)
    assert before.converged and after.converged
    assert_same_tables(before, after, "variances", "derived", rtol=1e-4)
    (rho,), (finer,) = (result.tables["parameters"].estimate for result in (before, after))
    assert np.sign(finer) * abs(finer) ** unit == pytest.approx(rho, abs=1e-5)
    after.write(case.folder / "fit")
    solved = run_blup(case.parameters(keys, "variances=fit/variances.txt"))
    assert_allclose(breeding_values(solved), breeding_values(after), atol=1e-3)


@pytest.mark.parametrize("process", [(0.8, 3), (0.99, 80)])
def test_ar1_at_irregular_times_is_the_dense_optimum(tmp_path, process):
    case = case_with_x(tmp_path, 3)
    keys = series(case, 3, *process)
    result = run_reml(case.parameters(keys))

    def log_likelihood(variance, residual, rho):
        keys["random"]["genetic"]["relationship"] = {"ar1": ["x"], "rho": [rho]}
        return Textbook(case, keys).log_likelihood([np.array([[variance]]), np.array([[residual]])])

    estimates, errors = pd.concat([result.tables["variances"], result.tables["parameters"]])[
        ["estimate", "se"]
    ].T.values
    assert log_likelihood(*estimates) == pytest.approx(result.summary["log_likelihood"], abs=1e-8)
    for change in np.diag(errors / 100):
        assert max(log_likelihood(*estimates + change), log_likelihood(*estimates - change)) < log_likelihood(
            *estimates
        )


@pytest.mark.parametrize(
    ("lost", "mended"),
    [
        (["herd", {"class": "sex", "covariate": "date"}], ["herd", "sex", {"class": "sex", "covariate": "date"}]),
        ([{"covariate": name} for name in ("x", "square", "cube")], [{"covariate": "x", "polynomial": 3}]),
    ],
)
def test_a_covariate_that_only_seems_dependent_is_refused(tmp_path, lost, mended):
    case = case_with_x(tmp_path, 1)
    move(case, 2010, 1)
    case.records = case.records.eval("date = x + 20200000\nsquare = x ** 2\ncube = x ** 3")
    case.save_records()
    with pytest.raises(InputError, match=r"all but dependent on the others, since (date|cube) lies far from zero"):
        run_blup(case.parameters(BASIC | {"fixed": lost}))
    assert run_blup(case.parameters(BASIC | {"fixed": mended})).converged
    truly_dependent = run_blup(case.parameters(BASIC | {"fixed": ["x", {"covariate": "date"}]}))
    assert truly_dependent.summary["dependent_levels"] == ["date (p)"]


MODELS = st.sampled_from(["one_trait", "unequal", "groups", "metafounders", "apy", "regression"])


def all_tables(case, keys, solver):
    fit = run_reml(case.parameters(keys, "reml.max_iterations=2"))
    return {
        "solutions": keyed(run_blup(case.parameters(keys, solver, "blup.tolerance=1e-8")).tables["solutions"]).solution,
        "reliabilities": keyed(run_reliability(case.parameters(keys)).tables["reliabilities"]).reliability,
        "derived": fit.tables["derived"].query("~name.str.endswith('variance')")[["estimate", "se"]],
        "tests": fit.tables["fixed_tests"][["df", "f_value", "den_df"]],
    }


@settings(max_examples=12)
@given(seeds, MODELS, st.sampled_from(["blup.solver=direct", "blup.solver=pcg"]))
def test_the_order_of_the_lines(folder, seed, name, solver):
    case = make_case(folder(), seed, records=110)
    keys = model_keys(name, case)
    before = all_tables(case, keys, solver)
    rng = np.random.default_rng(seed)
    for file in ("records.csv", "pedigree.txt", "grouped.txt"):
        header, *lines = (case.folder / file).read_text().splitlines(keepends=True)
        (case.folder / file).write_text(header + "".join(rng.permutation(lines)))
    for key, values in all_tables(case, keys, solver).items():
        assert_allclose(values.sort_index(), before[key].sort_index(), rtol=1e-4, atol=1e-5, err_msg=key)


@settings(max_examples=8)
@given(seeds, st.sampled_from(["groups", "metafounders", "apy"]), st.sampled_from([1e-6, 1e6]), st.booleans())
def test_a_traits_unit(folder, seed, name, unit, by_pcg):
    case = make_case(folder(), seed, records=110)
    keys = model_keys(name, case)
    solver = "blup.solver=pcg" if by_pcg else "blup.solver=direct"
    before = all_tables(case, keys, solver)
    case.records["b"] *= unit
    case.save_records()
    for matrix in (keys["random"]["genetic"], keys["residual"]):
        matrix["covariance"] = (np.outer([1, unit], [1, unit]) * matrix["covariance"]).tolist()
    after = all_tables(case, keys, solver)
    after["solutions"] /= np.where(after["solutions"].index.get_level_values("trait") == "b", unit, 1)
    for key, values in after.items():
        assert_allclose(values, before[key], rtol=1e-4, atol=1e-5, err_msg=key)
