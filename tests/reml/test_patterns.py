"""REML with factors, compound and autoregressive matrices, grids, log-linear variances and weights by trait."""

import copy

import numpy as np
import pytest
from cases import covariance, make_case
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from textbook import Textbook, keyed

from vcest import InputError, run_blup, run_reml
from vcest.reml.derivatives import Derivatives
from vcest.reml.parameterisation import Parameterisation

FIELD = {"terms": [{"class": ["sex", "row", "column"]}], "relationship": {"ar1": ["row", "column"], "rho": [0.6, -0.3]}}
GENETIC = {"terms": ["animal"], "relationship": "pedigree"}
DIAGONAL = {"structure": "diagonal"}


@pytest.fixture
def case(tmp_path):
    case = make_case(tmp_path, 4, animals=40, records=100)
    rng = np.random.default_rng(0)
    case.records["row"] = rng.choice([1, 2, 3, 4, 7], 100)
    case.records["column"] = rng.integers(-1, 4, 100)
    case.records["p"] += 2 * np.sin(case.records.row + case.records.column) + rng.normal(size=100) * case.records.w
    case.save_records()
    return case


MODELS = {
    "grid": {"traits": ["a", "b"], "random": {"field": FIELD}},
    "log-linear": {
        "data": {"file": "records.csv", "weight": {"a": "w"}},
        "traits": ["a", "b"],
        "random": {"genetic": GENETIC},
        "residual": {"by": "sex", "log_linear": ["age", "w"], "log_variance": [0.3, -0.2]},
    },
    "patterns": {"random": {"genetic": GENETIC | {"structure": "compound"}}, "residual": {"structure": "ar1"}},
    "factors": {
        "data": {"file": "records.csv", "weight": {"a": "w"}},
        "random": {"genetic": GENETIC | {"structure": {"factor_analytic": 1}}, "herd": {"terms": ["herd"]}},
        "residual": DIAGONAL | {"by": "sex"},
    },
}


def derivatives(case, name, engine, *settings):
    keys = {"traits": ["a", "b", "c"], "fixed": ["sex", {"covariate": "age"}]} | MODELS[name]
    parameterisation = Parameterisation(case.engine_plans(keys, f"reml.engine={engine}", *settings)[0].method)
    theta = parameterisation.at_random(np.random.default_rng(3))
    return (
        parameterisation,
        theta,
        Derivatives(parameterisation, parameterisation.evaluate(theta), "standard", False, 0.01),
    )


@pytest.mark.parametrize(("name", "engine"), [*((name, "sparse") for name in MODELS), ("factors", "factors")])
def test_scores_are_the_likelihoods_slopes_and_the_engines_agree(case, name, engine):
    """The factor engine's score is exact along the structure alone."""
    parameterisation, theta, found = derivatives(case, name, engine)
    _, _, dense = derivatives(case, name, "dense")
    assert found.evaluation.log_likelihood == pytest.approx(dense.evaluation.log_likelihood, abs=1e-8)
    assert_allclose(found.average_information, dense.average_information, rtol=1e-6, atol=1e-8)
    for part in parameterisation.parts:
        for tangent in part.structure.tangents(theta[part.span], np.empty((part.structure.order, 0))).T:
            move = np.zeros(len(theta))
            move[part.span] = 1e-6 * tangent
            ahead, behind = (parameterisation.evaluate(theta + side * move).log_likelihood for side in (1, -1))
            assert_allclose([found.score @ move, dense.score @ move], (ahead - behind) / 2, rtol=1e-4, atol=2e-11)


@pytest.mark.parametrize("name", ["grid", "log-linear"])
def test_sampled_scores_of_shape_parameters(case, name):
    _, _, exact = derivatives(case, name, "sparse")
    _, _, sampled = derivatives(case, name, "monte_carlo", "reml.samples=24")
    assert_allclose(sampled.average_information, exact.average_information, rtol=0.01, atol=0.01)
    errors = np.std(sampled.trace_samples[-2:], axis=1).ravel() / 2 / 24**0.5
    assert (np.abs(sampled.score - exact.score)[-2:] < 4 * errors * 2).all()


def test_a_fit_is_the_dense_optimum_and_serves_blup(case):
    keys = {
        "traits": ["p"],
        "fixed": ["herd"],
        "random": {"field": copy.deepcopy(FIELD)},
        "residual": {"log_linear": ["w"]},
    }
    result = run_reml(case.parameters(keys))

    def book_at(x):
        at = copy.deepcopy(keys)
        at["random"]["field"] |= {"covariance": x[0], "relationship": {"ar1": ["row", "column"], "rho": x[2:4]}}
        at["residual"] |= {"covariance": x[1], "log_variance": x[4:]}
        return Textbook(case, at)

    estimates = np.concatenate([result.tables[name].estimate for name in ("variances", "parameters")])
    book = book_at(estimates)
    assert result.tables["parameters"].name.tolist() == ["rho[row]", "rho[column]", "log_variance[w]"]
    assert result.summary["estimated_parameters"] == 5
    assert result.summary["log_likelihood"] == pytest.approx(book.log_likelihood(book.given()), abs=1e-8)

    # The errors are those of the average information in the parameters as they are reported.
    p = book.p(book.given())
    slopes = []
    for h in 1e-6 * np.eye(5):
        ahead, behind = book_at(estimates + h), book_at(estimates - h)
        slopes.append((ahead.v(ahead.given()) - behind.v(behind.given())) / 2e-6)
    variates = np.array(slopes) @ p @ book.y
    errors = np.sqrt(np.linalg.inv(variates @ p @ variates.T / 2).diagonal())
    assert np.abs((variates @ p @ book.y - np.tensordot(slopes, p)) * errors).max() < 1e-3
    assert_allclose(np.concatenate([result.tables[name].se for name in ("variances", "parameters")]), errors, rtol=1e-4)

    result.write(case.folder / "fit")
    expected = book.table(book.given()).solution
    for solver in ("direct", "pcg"):
        solved = run_blup(case.parameters(keys, "variances=fit/variances.txt", f"blup.solver={solver}"))
        assert_allclose(keyed(solved.tables["solutions"]).solution[expected.index], expected, atol=1e-4)
    (case.folder / "fit" / "parameters.txt").unlink()
    with pytest.raises(InputError, match=r"parameters.txt: there is no such file.*log_variance\[w\]"):
        run_blup(case.parameters(keys, "variances=fit/variances.txt"))


@pytest.mark.parametrize("structure", ["compound", "ar1"])
def test_two_parameter_matrices(case, structure):
    keys = {"traits": ["a", "b", "c"], "fixed": ["sex"], "random": {}, "residual": {"structure": structure}}
    result = run_reml(case.parameters(keys))
    book = Textbook(case, keys)
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    powers = lags if structure == "ar1" else np.minimum(lags, 1)
    best = minimize(lambda x: -book.log_likelihood([x[0] * x[1] ** powers]), [1, 0], bounds=[(0.1, 9), (-0.4, 0.9)])
    assert result.summary["log_likelihood"] == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(result.tables["parameters"].estimate, best.x, atol=1e-3)


@pytest.mark.parametrize("structure", ["compound", "ar1"])
def test_a_correlation_of_one_is_reached(case, structure):
    """The herds' means are the same in all three traits."""
    traits = ["p", "q", "r"]
    case.records[traits] -= case.records.groupby("herd")[traits].transform("mean") - case.records[["herd"]].to_numpy()
    case.save_records()
    keys = {"traits": traits, "random": {"herd": {"terms": "herd", "structure": structure}}, "residual": DIAGONAL}
    result = run_reml(case.parameters(keys, "reml.restarts=0"))
    variance, correlation = result.tables["parameters"].itertuples()
    assert result.converged and "on the boundary" in result.summary["warnings"][0]
    assert correlation.estimate == pytest.approx(1, abs=1e-6) and np.isnan(correlation.se)
    assert variance.se > 0


def test_factors_with_a_specific_variance_of_zero(case):
    keys = {
        "traits": ["a", "b", "c"],
        "random": {"g": GENETIC | {"structure": {"factor_analytic": 1}}},
        "residual": DIAGONAL,
    }
    own, dense = (
        run_reml(case.parameters(keys, f"reml.engine={name}", "reml.restarts=0")) for name in ("factors", "dense")
    )
    assert own.converged and own.summary["log_likelihood"] == pytest.approx(dense.summary["log_likelihood"], abs=1e-6)
    table = own.tables["parameters"]
    assert_allclose(table[["estimate", "se"]], dense.tables["parameters"][["estimate", "se"]], rtol=1e-3, atol=1e-4)
    assert_allclose(own.tables["solutions"].se, dense.tables["solutions"].se, rtol=1e-4)
    loadings, specific = table.estimate.to_numpy().reshape(2, 3)
    implied = (np.outer(loadings, loadings) + np.diag(specific))[np.tril_indices(3)]
    assert_allclose(own.tables["variances"].estimate[:6], implied, atol=1e-4)
    assert (table.se.isna() == (table.estimate == 0)).all() and (specific == 0).any()
    assert any("On the boundary: specific[" in warning for warning in own.summary["warnings"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["random.field={terms: age, relationship: {ar1: age}}"], r"line 2, column age: the level \S+ is not a whole"),
        (["random.field.terms=row"], "need one class with the columns row, column"),
        (["random.field.relationship.rho=[0.5, 1]"], "rho must lie between -1 and 1"),
        (["random.field.relationship.rho=0.5"], "give one value for each column"),
        (["random.field.relationship.rho=null", "random.field.estimate=false"], r"rho\[row\] of field is not given"),
        (["random.field.structure={factor_analytic: 1}"], "order 2 cannot identify 1 factor.*Use the full structure"),
        (["data.weight={a: column}"], r"line \d+: the weight column is (-1|0), though a has a value"),
        (["data.weight={a: c}"], "the weight c is missing, though a has a value"),
        (["data.weight={x: w}"], "data.weight.x: 'x' is not among the traits"),
        (["residual={log_linear: age, log_variance: [1, 2]}"], "give one coefficient for each column"),
        (["reml.update=em"], "EM cannot"),
        (["reml.engine=factors"], "it needs independent residuals"),
    ],
)
def test_refusals(case, settings, message):
    field = FIELD | {"covariance": covariance(np.random.default_rng(0), 2)}
    with pytest.raises(InputError, match=message):
        run_reml(case.parameters({"traits": ["a", "b"], "random": {"field": field}}, *settings))
