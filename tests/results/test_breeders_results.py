"""Residuals, thin classes, indexes along a curve, and trends."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys
from dated import KEYS, dated_case, genetic
from numpy.testing import assert_allclose
from probit import categorise
from scipy.stats import norm
from textbook import Textbook, base_shares, basis, keyed

from vcest import InputError, run_blup, run_check, run_evaluate, run_reml


def test_residuals_go_by_line_and_outliers_are_named(case):
    keys = model_keys("unequal", case)
    case.records.loc[[7, 9], ["a", "b"]] = [[np.nan, np.nan], [10, 25]]
    case.save_records()
    book = Textbook(case, keys)
    result = run_blup(case.parameters(keys, "blup.residuals=true"))
    table = result.tables["residuals"]
    residuals = book.y - book.fitted(book.given())
    variances = book.v([0 * matrix for matrix in book.given()[:2]] + book.given()[2:]).diagonal()
    assert table.line.tolist() == (book.row + 2).tolist()
    assert table.id.tolist() == book.records.animal[book.row].tolist()
    expected = [book.y, book.y - residuals, residuals, residuals / np.sqrt(variances)]
    assert_allclose(table[["observed", "fitted", "residual", "standardised"]].T, expected, atol=1e-8)
    assert result.tables["outliers"].iloc[0][["line", "trait"]].tolist() == [11, "b"]
    assert any("standard deviations: line 11 (b is 25," in warning for warning in result.summary["warnings"])


def test_a_categorical_trait_has_the_residuals_of_its_scores(case):
    keys = categorise(case, model_keys("one_trait", case), a=[0.3, 0.7])
    result = run_blup(case.parameters(keys, "blup.residuals=true"))
    table = result.tables["residuals"]
    values = keyed(result.tables["solutions"]).solution.droplevel(2)
    record = case.records.iloc[table.line[0] - 2]
    liability = values["fixed", "herd", str(record.herd)] + values["fixed", "sex", record.sex]
    liability += values["genetic", "animal", record.animal] + values["permanent", "animal", record.animal]
    shares = np.diff(norm.cdf([-np.inf, *result.tables["thresholds"].estimate, np.inf], liability))
    mean = shares @ [1, 2, 3]
    assert table.fitted[0] == pytest.approx(mean)
    assert table.standardised[0] == pytest.approx((table.observed[0] - mean) / np.sqrt(shares @ [1, 4, 9] - mean**2))


def test_small_classes_are_counted_and_dropped(case):
    case.records["pen"] = ["one", "two", "two", *["three"] * 3, *["many"] * 64]
    case.records["day"] = [1, 1, 1, 1, 2, 2, *[3] * 64]
    case.save_records()
    keys = model_keys("complete_groups", case) | {"fixed": ["pen"]}
    checked = run_check(case.parameters(keys))
    assert "pen for p: 3 of 4 levels with fewer than 5 observations (6 in all), 1 with only one" in checked.report

    # The small pens take three records of day 1, whose last one then takes its pen below three.
    fixed = [{"class": "pen", "min_records": 3}, {"class": "day", "min_records": 2}]
    filtered = run_blup(case.parameters(keys | {"fixed": fixed}))
    assert filtered.summary["records"] == 64
    assert "fewer of p in 2 levels of pen: one, two (lines 2, 3, 4)" in filtered.summary["warnings"][0]


def test_groups_with_few_records_are_named(case):
    case.records = case.records[:25]
    case.save_records()
    checked = run_check(case.parameters(model_keys("complete_groups", case)))
    records = base_shares(case)[[case.ids.index(name) for name in case.records.animal]].sum(0)
    found = {row["level"]: row["records"] for row in checked.summary["thin_base_populations"] if row["trait"] == "p"}
    assert found == pytest.approx({f"G{k}": count for k, count in enumerate(records) if count < 10}, abs=0.01)
    assert found and any("with fewer than 10 records' worth" in line for line in checked.report)


def test_indexes_sum_and_compare_the_points_of_a_curve(case):
    keys = model_keys("regression", case)
    keys["indexes"] = {
        "total": {"a@1..3": 1},
        "rise": {"b@3": 1, "animal.b@age=1.5": -1},
        "merit": {"total": 2, "rise": 1},
    }
    book = Textbook(case, keys)
    u, errors = book.prediction("genetic")
    term = keys["random"]["genetic"]["terms"][0] | {"class": ["animal"]}
    at = {x: np.array(list(basis(term, x).values())) for x in (1, 1.5, 2, 3)}
    weights = {"total": np.kron(at[1] + at[2] + at[3], [1, 0]), "rise": np.kron(at[3] - at[1.5], [0, 1])}
    weights["merit"] = 2 * weights["total"] + weights["rise"]
    result = run_evaluate(case.parameters(keys))
    animals = result.tables["animals"].set_index("id").loc[case.ids]
    for name, c in weights.items():
        pev = np.einsum("a,aibi,b->i", c, errors.reshape(4, 50, 4, 50), c)
        reliability = 1 - pev / (c @ book.given()[0] @ c * book.groups["genetic"].exact)
        assert_allclose(animals[f"{name}_value"], c @ u, atol=1e-8)
        assert_allclose(animals[f"{name}_reliability"], np.maximum(reliability, 0), atol=1e-8)
        assert_allclose(result.tables["indexes"].query("index == @name").weight, c)
    assert "reaches beyond the range" in str(
        run_blup(case.parameters(keys, "indexes.late={a@4: 1}")).summary["warnings"]
    )


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ("a={b@2: 1}", "a trait, a term or an index has this name"),
        ("x={c@2: 1}", "'c@2' names no curve"),
        ("x={a@1..2.5: 1}", "a whole number of steps"),
        ("x={mlk: 1}", "'mlk' is no trait"),
    ],
)
def test_slips_in_an_index_are_named(case, index, message):
    with pytest.raises(InputError, match=message):
        run_blup(case.parameters(model_keys("regression", case), f"indexes.{index}"))


def test_heritability_along_a_curve_keeps_to_where_each_class_occurs(tmp_path):
    case = make_case(tmp_path, 0, records=400)
    case.records["stage"] = np.digitize(case.records.age, [1.5, 2.45, 2.55])
    case.save_records()
    keys = model_keys("regression", case)
    keys["residual"] |= {"by": "stage", "estimate": False}
    derived = run_reml(case.parameters(keys, "random.genetic.estimate=false")).tables["derived"]
    at = derived.query("name == 'ratio' and group == 'genetic' and trait1 == 'a'")["at"]
    stages, ages = at.str.extract(r"stage=(\d), age=(.*)").astype(float).to_numpy().T
    assert len(ages) == 12 and set(stages) == {0, 1, 2, 3}
    assert (np.digitize(ages, [1.5, 2.45, 2.55]) == stages).all()


def test_a_base_by_birth_and_the_trends(tmp_path):
    case = dated_case(tmp_path)
    with pytest.raises(InputError, match="pedigree with years or dates of birth"):
        run_blup(case.parameters(KEYS, "base={birth: 2001}"))
    names = np.array([*case.ids, "0"])
    pedigree = pd.DataFrame({"animal": case.ids, "sire": names[case.parent[:, 0]], "dam": names[case.parent[:, 1]]})
    pedigree = pedigree.assign(birth=2000 + np.arange(200) // 40, sex=["male", "female"] * 100)
    pedigree.to_csv(case.folder / "pedigree.txt", index=False)
    u = genetic(run_blup(case.parameters(KEYS)))["p"][case.ids].to_numpy()
    result = run_evaluate(case.parameters(KEYS, "base={birth: [2001, 2003]}"))
    animals = result.tables["animals"].set_index("id").loc[case.ids]
    assert_allclose(animals.p_value, u - u[pedigree.birth.isin([2001, 2003])].mean(), atol=1e-9)
    assert animals.birth.tolist() == pedigree.birth.tolist() and animals.sex.tolist() == ["M", "F"] * 100

    trends = result.tables["trends"].set_index("cohort")
    mendelian = animals[(case.parent >= 0).all(1)].groupby("birth").p_mendelian
    assert_allclose(trends["mean"], animals.groupby("birth").p_value.mean(), atol=1e-9)
    assert_allclose(trends[["mendelian_mean", "mendelian_sd"]].T, [mendelian.mean(), mendelian.std(ddof=0)], atol=1e-9)
