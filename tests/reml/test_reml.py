import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys
from numpy.testing import assert_allclose
from textbook import Textbook

from vcest import InputError, run_blup, run_reliability, run_reml

PEDIGREE = {"terms": ["animal"], "relationship": "pedigree"}
BASIC = {"traits": ["a", "b"], "fixed": ["herd"], "random": {"genetic": PEDIGREE}}


@pytest.fixture
def case(tmp_path):
    return make_case(tmp_path, 5, animals=100, records=220, genotyped=40, markers=150)


def matrices(result):
    found = []
    table = result.tables["variances"]
    for _, rows in table.groupby([table.group, table.term1.where(table.group == "residual", "")], sort=False):
        k = int(np.sqrt(2 * len(rows)))
        found.append(np.zeros((k, k)))
        found[-1][np.tril_indices(k)] = found[-1].T[np.tril_indices(k)] = rows.estimate
    return found


def iterates(result):
    return result.tables["iterations"].drop(columns=["seconds", "distance", "step"]).to_numpy()


def warned(result, words):
    return any(words in warning for warning in result.summary["warnings"])


def test_balanced_one_way_design_gives_the_analysis_of_variance(case):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 1)) * 2 + rng.normal(size=(12, 5))
    case.records = pd.DataFrame({"y": y.ravel(), "pen": np.repeat(np.arange(12), 5)})
    case.save_records()
    result = run_reml(case.parameters({"traits": ["y"], "random": {"pen": {"terms": ["pen"]}}}))
    within = y.var(1, ddof=1).mean()
    between = 5 * y.mean(1).var(ddof=1)
    errors = [np.sqrt(2 * between**2 / 11 + 2 * within**2 / 48) / 5, np.sqrt(2 / 48) * within]
    assert_allclose(result.tables["variances"].estimate, [(between - within) / 5, within], rtol=1e-5)
    assert_allclose(result.tables["variances"].se, errors, rtol=1e-4)
    assert result.summary["aic"] == pytest.approx(4 - 2 * result.summary["log_likelihood"])
    assert result.summary["bic"] == pytest.approx(2 * np.log(59) - 2 * result.summary["log_likelihood"])


def test_a_model_without_random_terms_gives_the_residual_mean_square(case):
    result = run_reml(case.parameters({"traits": ["p"], "fixed": ["herd"]}))
    deviations = case.records.p - case.records.groupby("herd").p.transform("mean")
    assert result.tables["variances"].estimate.item() == pytest.approx((deviations**2).sum() / (len(deviations) - 4))


@pytest.mark.parametrize("name", ["one_trait", "unequal", "regression", "genomic", "complete"])
def test_no_nearby_point_has_a_higher_likelihood(case, name):
    keys = model_keys(name, case)
    result = run_reml(case.parameters(keys))
    book = Textbook(case, keys)
    rng = np.random.default_rng(0)
    best = result.summary["log_likelihood"]
    found = matrices(result)
    assert result.converged
    assert best == pytest.approx(book.log_likelihood(found), abs=1e-5)
    assert (np.diff(result.tables["iterations"].log_likelihood) > -1e-7).all()
    for _ in range(10):
        turns = [np.eye(len(m)) + 0.003 * rng.normal(size=m.shape) for m in found]
        assert book.log_likelihood([t @ m @ t.T + 1e-5 * np.eye(len(m)) for t, m in zip(turns, found)]) < best + 1e-6


@pytest.mark.parametrize("other", ["reml.update=standard", "reml.scale=traits"])
def test_the_iterates_do_not_depend_on_update_or_scale(case, other):
    ours, theirs = (run_reml(case.parameters(BASIC, "reml.engine=sparse", *more)) for more in ([], [other]))
    assert_allclose(iterates(ours), iterates(theirs), rtol=1e-6)


def test_under_pcg_the_augmented_update_saves_products(case):
    one, many = (
        run_reml(case.parameters(BASIC, "reml.solver=pcg", f"reml.update={u}")) for u in ("augmented", "standard")
    )
    assert_allclose(iterates(one), iterates(many), rtol=1e-5)
    assert one.summary["matrix_products"] < 0.5 * many.summary["matrix_products"]
    assert_allclose(one.tables["variances"].se, run_reml(case.parameters(BASIC)).tables["variances"].se, rtol=1e-3)


def test_em_takes_the_textbook_step_and_reaches_the_optimum(case):
    keys = BASIC | {"traits": ["p"], "random": {"genetic": PEDIGREE | {"covariance": 1}}, "residual": {"covariance": 1}}
    result = run_reml(case.parameters(keys, "reml.update=em"))
    book = Textbook(case, keys)
    p = book.p(book.given())
    zaz = book.v([np.ones((1, 1)), np.zeros((1, 1))])
    expected = 1 + (book.y @ p @ zaz @ p @ book.y - np.vdot(p, zaz)) / len(case.ids)
    assert iterates(result)[1, 2] == pytest.approx(expected)
    assert_allclose(matrices(result), matrices(run_reml(case.parameters(keys))), rtol=1e-4)


def test_all_engines_reach_one_answer(case):
    keys = model_keys("complete", case)
    results = [
        run_reml(case.parameters(keys, f"reml.engine={e}")) for e in ("sparse", "dense", "canonical", "spectral")
    ]
    for result in results[1:]:
        assert_allclose(
            result.tables["variances"][["estimate", "se"]],
            results[0].tables["variances"][["estimate", "se"]],
            rtol=1e-4,
        )


def test_units_and_identity_starts_do_not_matter(case):
    plain = run_reml(case.parameters(BASIC))
    case.records["b"] = case.records.b * 1e6 + 1e9
    case.save_records()
    identity = "[[1, 0], [0, 1]]"
    scaled = run_reml(
        case.parameters(BASIC, f"random.genetic.covariance={identity}", f"residual.covariance={identity}")
    )
    assert_allclose(matrices(scaled) / np.outer([1, 1e6], [1, 1e6]), matrices(plain), rtol=1e-4)


def test_held_components(case):
    held = run_reml(
        case.parameters(BASIC, "random.genetic.covariance=[[1, 0.2], [0.2, 2]]", "random.genetic.estimate=false")
    )
    assert matrices(held)[0].tolist() == [[1, 0.2], [0.2, 2]]
    assert held.tables["variances"].se.isna().tolist() == [True] * 3 + [False] * 3
    zeros = run_reml(case.parameters(BASIC, "residual={covariance: [[1, 0], [0, 1]], keep_zeros: true}"))
    diagonal = run_reml(case.parameters(BASIC, "residual.structure=diagonal"))
    assert matrices(zeros)[1][0, 1] == 0
    assert_allclose(matrices(zeros), matrices(diagonal), rtol=1e-4)


@pytest.mark.parametrize("engine", ["sparse", "dense"])
def test_a_variance_held_at_zero_is_as_no_term(case, engine):
    zero = run_reml(
        case.parameters(
            BASIC,
            "random.genetic.covariance=[[1, 0], [0, 0]]",
            "random.genetic.keep_zeros=true",
            f"reml.engine={engine}",
        )
    )
    absent = run_reml(case.parameters(BASIC, "random.genetic.terms=[{class: animal, traits: a}]"))
    assert zero.summary["log_likelihood"] == pytest.approx(absent.summary["log_likelihood"], abs=1e-6)


def test_traits_that_never_meet_have_no_residual_covariance(case):
    case.records["b"] = case.records.q.where(case.records.a.isna())
    case.save_records()
    result = run_reml(case.parameters(BASIC))
    assert matrices(result)[1][0, 1] == 0
    assert result.summary["estimated_parameters"] == 5


@pytest.mark.parametrize("engine", ["sparse", "dense", "spectral"])
def test_boundaries_are_results_with_a_warning(case, engine):
    records = case.records
    mean = records.groupby("animal")[["p", "q"]].transform("mean")
    case.records = records.assign(none=records.p - mean.p, twin=records.q - mean.q + mean.p, all=mean.p).astype(
        {"all": float}
    )
    case.save_records()
    keys = {"random": {"own": {"terms": ["animal"], "relationship": "identity"}}, "reml": {"engine": engine}}
    zero, one = (run_reml(case.parameters(keys | {"traits": traits})) for traits in (["none"], ["p", "twin"]))
    assert zero.converged
    assert matrices(zero)[0] == 0
    assert warned(zero, "the variance of animal for none is zero")
    assert one.converged
    assert warned(one, "the correlation of animal for p and animal for twin is 1")
    exact = run_reml(case.parameters(keys | {"traits": ["all"], "allow": "copied_lines"}))
    assert exact.converged
    assert warned(exact, "residual is on the boundary")


def test_reduced_rank_feeds_blup_and_reliability(case, tmp_path):
    keys = BASIC | {"traits": ["p", "q", "r"], "random": {"genetic": PEDIGREE | {"structure": {"rank": 2}}}}
    results = [run_reml(case.parameters(keys, f"reml.engine={engine}")) for engine in ("sparse", "dense", "spectral")]
    assert np.ptp([result.summary["log_likelihood"] for result in results]) < 1e-6
    assert np.linalg.matrix_rank(matrices(results[0])[0], 1e-10) == 2
    assert results[0].summary["estimated_parameters"] == 11
    results[0].write(tmp_path / "out")
    again = case.parameters(keys, "variances=out/variances.txt")
    assert_allclose(run_blup(again).tables["solutions"].solution, results[0].tables["solutions"].solution, atol=1e-6)
    pev = run_reliability(again).tables["reliabilities"].pev
    dense = case.parameters(keys, "variances=out/variances.txt", "reliability.engine=dense")
    sparse = case.parameters(keys, "variances=out/variances.txt", "reliability.engine=sparse")
    assert pev.min() > 0
    assert_allclose(run_reliability(dense).tables["reliabilities"].pev, pev, atol=1e-8)
    assert_allclose(run_reliability(sparse).tables["reliabilities"].pev, pev, atol=1e-8)


def test_components_that_cannot_be_separated_are_named(case):
    keys = {"pedigree": None, "traits": ["p"], "random": {"one": {"terms": ["animal"]}, "two": {"terms": ["animal"]}}}
    result = run_reml(case.parameters(keys, "reml.derived={both: one + two}"))
    assert result.converged
    assert warned(result, "cannot separate these components: one (animal for p), two (animal for p).")
    single = run_reml(case.parameters(keys | {"random": {"one": {"terms": ["animal"]}}})).tables["variances"]
    assert result.tables["variances"].se.isna().tolist() == [True, True, False]
    assert_allclose(
        result.tables["derived"].iloc[-1][["estimate", "se"]].astype(float),
        single.loc[0, ["estimate", "se"]].astype(float),
        rtol=1e-3,
    )


def test_formulas_match_the_built_in_ratios(case):
    formulas = {
        "total": "genetic[a] + residual[1]",
        "h2": "genetic[animal.a] / total",
        "rg": "genetic[a, b] * (genetic[a]*genetic[b])^-.5",
    }
    formulas |= {"twice": "-2^2 * -genetic[b] / sqrt(4)", "none": "sqrt(-total)"}
    result = run_reml(case.parameters(BASIC | {"reml": {"derived": formulas}}))
    derived = result.tables["derived"].drop_duplicates("name").set_index("name")[["estimate", "se"]]
    assert_allclose(derived.loc[["h2", "rg"]], derived.loc[["ratio", "correlation"]])
    assert_allclose(derived.loc["twice"], 2 * result.tables["variances"].loc[2, ["estimate", "se"]].astype(float))
    assert derived.loc["none"].isna().all()


def test_heritability_along_a_covariate_and_with_a_dam(case):
    result = run_reml(case.parameters(model_keys("regression", case)))
    g, r = matrices(result)
    rows = result.tables["derived"].query("name == 'ratio' and group == 'genetic' and trait1 == 'a'")
    basis = np.array(
        [np.sqrt(0.5), 0, np.sqrt(1.5) * (case.records.dropna(subset=["a", "b"], how="all").age.max() - 2), 0]
    )
    assert len(rows) == 11
    assert rows.estimate.iloc[-1] == pytest.approx(basis @ g @ basis / (basis @ g @ basis + r[0, 0]))
    result = run_reml(case.parameters(BASIC, "traits=a", "random.genetic.terms=[animal, dam]"))
    g, r = matrices(result)
    assert result.tables["derived"].estimate[0] == pytest.approx(g[0, 0] / (g[0, 0] + g[1, 1] + g[0, 1] + r[0, 0]))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("reml.derived.x=__import__('os')", "'__import__' is no group, function or earlier formula"),
        ("reml.derived.x=genetik[a]", "Did you mean 'genetic'"),
        ("reml.derived.x=genetic", r"does not name one component.*animal\.a, animal\.b"),
        ("reml.derived.x=(1 + 2", "and paired brackets"),
        ("reml.derived.x=1 2", "expected numbers and components"),
        ("reml.derived.x=" + "(" * 500, "more than 400 symbols"),
        ("reml.derived.x=1 % 2", "expected numbers and components"),
        ("random.genetic.structure={rank: 3}", "order 2 cannot have rank 3"),
        ("random.genetic.estimate=false", "holds a matrix, but none is given"),
        ("residual={covariance: [[1, 0], [0, 0]], keep_zeros: true}", "residual variance cannot be held at zero"),
    ],
)
def test_refusals(case, setting, message):
    with pytest.raises(InputError, match=message):
        run_reml(case.parameters(BASIC, setting))


def test_a_trait_that_the_fixed_effects_explain_is_refused(case):
    with pytest.raises(InputError, match="does not vary once the fixed effects are fitted"):
        run_reml(case.parameters(BASIC, "fixed=[age]", "allow=measurement_as_class"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [("reml.update=em", "EM cannot turn"), ("reml.scale=traits", "needs the scale of the components")],
)
def test_reduced_rank_refusals(case, setting, message):
    with pytest.raises(InputError, match=message):
        run_reml(case.parameters(BASIC, "random.genetic.structure={rank: 1}", setting))


def test_many_traits_with_groups_converge_on_the_boundaries(tmp_path):
    """Both matrices lose rank, which is when rounding in the equations of the groups can swamp the score."""
    case = make_case(tmp_path, 3, animals=300, records=260)
    rng = np.random.default_rng(0)
    traits = [f"y{k}" for k in range(7)]
    y = rng.normal(size=(260, 8)) @ rng.normal(size=(8, 7))
    case.records[traits] = np.where(rng.random(y.shape) < [0, 0.2, 0.2, 0.6, 0.6, 0.8, 0.8], np.nan, y)
    case.save_records()
    keys = BASIC | {"traits": traits, "pedigree": {"file": "grouped.txt", "groups": {"prefix": "G"}}}
    result = run_reml(case.parameters(keys, "reml={engine: sparse, restarts: 0, most_tested: 0, max_iterations: 40}"))
    assert result.converged
    assert warned(result, "genetic is on the boundary") and warned(result, "residual is on the boundary")
