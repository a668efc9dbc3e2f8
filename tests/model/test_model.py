"""Fixed effects, and the refusals of a model that does not fit its files."""

import pytest
from cases import model_keys
from numpy.testing import assert_allclose
from textbook import Textbook, keyed

from vcest import InputError, load_parameters, run_blup, run_reml
from vcest.model import least_squares


def test_confounded_effects_are_solved_and_reported(case):
    case.records = case.records.assign(barn=case.records.herd // 2, size=case.records.herd**2)
    case.save_records()
    keys = model_keys("one_trait", case)
    plain, result = (
        run_blup(case.parameters(keys)),
        run_blup(case.parameters(keys, "fixed=[herd, sex, barn, {covariate: size}]")),
    )
    assert_allclose(
        keyed(result.tables["solutions"]).loc["genetic"], keyed(plain.tables["solutions"]).loc["genetic"], atol=1e-10
    )
    assert {"barn 0 (a)", "barn 1 (a)", "barn 2 (a)", "size (a)"} < set(result.summary["dependent_levels"])
    assert "5 fixed levels dependent on the others" in result.summary["warnings"][0]
    assert not plain.summary["warnings"]


def test_many_levels_are_ordered_by_minimum_degree(case, monkeypatch):
    monkeypatch.setattr(least_squares, "_IN_ORDER", 0)
    keys = model_keys("one_trait", case) | {
        "fixed": ["dam", "sex", {"class": ["herd", "sex"]}, {"class": "herd", "covariate": "age"}]
    }
    case.records["dam"] = case.records.dam.replace("0", "none")
    case.save_records()
    book = Textbook(case, keys)
    assert case.model(keys).residual_df == len(book.y) - len(book.kept)
    assert_allclose(
        book.fitted_by(run_blup(case.parameters(keys)).tables["solutions"]), book.fitted(book.given()), atol=1e-8
    )


def test_a_cubic_in_the_year_keeps_its_digits(case):
    case.records["year"] = case.records.age * 5 + 2010
    case.save_records()
    keys = {"traits": "p", "random": {"g": {"terms": "animal", "relationship": "pedigree"}}}
    year, age = (
        run_reml(case.parameters(keys, f"fixed=[herd, {{covariate: {name}, polynomial: 3}}]"))
        for name in ("year", "age")
    )
    assert not year.summary["dependent_levels"]
    assert_allclose(year.tables["variances"].estimate, age.tables["variances"].estimate, rtol=1e-5)
    cubics = [
        keyed(run.tables["solutions"]).solution["fixed", f"{name}[3]", "p", "-"]
        for run, name in ((year, "year"), (age, "age"))
    ]
    assert cubics[0] * 125 == pytest.approx(cubics[1], rel=1e-5)


def test_a_zero_variance_gives_zero_solutions(case):
    for solver in ("direct", "pcg"):
        table = keyed(
            run_blup(
                case.parameters(model_keys("one_trait", case), "random.genetic.covariance=0", f"blup.solver={solver}")
            ).tables["solutions"]
        )
        assert not table.loc["genetic"].solution.any() and table.loc["permanent"].solution.any()


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        (
            "complete",
            "random.genetic.covariance=[[1, 0], [0, 1]]",
            "must be a 3 by 3 matrix, but has 2 rows of 2.*animal p, animal q",
        ),
        (
            "groups",
            "residual.covariance=[[1, 2], [2, 1]]",
            "not positive semi-definite: a and b have a correlation beyond",
        ),
        ("groups", "residual.covariance=[[1, 0.5], [0.4, 1]]", "not symmetric: row 1, column 2 is 0.5"),
        ("groups", "residual.covariance=[[1, 1], [1, 1]]", "the residual matrix must be positive definite"),
        ("groups", "random.genetic.covariance=[[1, 0], [0, 0]]", "cannot carry unknown-parent groups"),
        ("groups", "pedigree.groups={prefix: X}", "no parent is one of pedigree.groups"),
        ("one_trait", "residual=-1", "A variance cannot be negative"),
        ("one_trait", "random.genetic.covariance=null", "are not given.*--variances"),
        ("one_trait", "random.genetic.terms=[sex]", "no ID in column sex .* is in .*pedigree.txt"),
        ("one_trait", "fixed=[hred]", "no column 'hred'. Did you mean 'herd'"),
        ("one_trait", "fixed=[{covariate: sex}]", "column sex: '[FM]' is not a number"),
        ("one_trait", "data=absent.csv", "absent.csv: no such file"),
        ("one_trait", "data=null", "this command needs it"),
        ("unequal", "residual.covariance={F: [[1, 0], [0, 1]]}", "no matrix for sex 'M'"),
        ("matrices", "random.inverse.relationship={inverse: singular.txt}", "the inverse is not positive definite"),
        ("one_trait", "fixed.5=herd", "give a place in the list, 0 to 1"),
        ("one_trait", "nonsense", "write it as KEY=VALUE"),
    ],
)
def test_refusals(case, name, setting, message):
    with pytest.raises(InputError, match=message):
        run_blup(case.parameters(model_keys(name, case), setting))


def test_variances_from_another_model_are_refused(case):
    run_reml(case.parameters(model_keys("one_trait", case))).write(case.folder / "out")
    with pytest.raises(InputError, match="there is no line for animal p"):
        run_blup(case.parameters(model_keys("complete", case), "variances=out/variances.txt"))


def test_a_negative_weight_is_refused_and_a_zero_left_out(case):
    keys = model_keys("complete", case)
    case.records.loc[1, "w"] = 0
    case.save_records()
    assert run_blup(case.parameters(keys)).summary["observations"] == 207
    case.records.loc[1, "w"] = -1
    case.save_records()
    with pytest.raises(InputError, match="line 3: the weight w is -1"):
        run_blup(case.parameters(keys))


def test_joined_columns_report_merged_levels_and_missing_pieces(tmp_path, caplog):
    (tmp_path / "r.csv").write_text("herd,pen,y\n1,11,1\n11,1,2\n2,1,3\n2,1,4\n2,NA,5\n")
    (tmp_path / "p.yaml").write_text(
        "data: {file: r.csv, derived: {place: {join: [herd, pen]}}}\ntraits: y\nfixed: place\nresidual: 1\n"
    )
    solutions = run_blup(load_parameters(tmp_path / "p.yaml")).tables["solutions"]
    assert dict(zip(solutions.level, solutions.solution)) == pytest.approx({"111": 1.5, "21": 3.5})
    assert "merges 1 combination with others" in caplog.text and "place is missing (line 6)" in caplog.text


def test_the_constant_of_a_fixed_curve_is_no_confounding(case):
    curve = "{covariate: age, legendre: 2}"
    summary = run_blup(case.parameters(model_keys("one_trait", case), f"fixed=[herd, {curve}]")).summary
    assert summary["dependent_levels"] == ["age[0] (a)"] and not summary["warnings"]


def test_a_trait_that_is_a_curve_is_refused_in_an_index(case):
    keys = model_keys("regression", case)
    with pytest.raises(InputError, match=r"a is a curve over age.*'a@60'.*'a@5..305'.*'animal:age\[0\].a'"):
        run_blup(case.parameters(keys, "index={a: 1}", "fixed=[herd]"))
    for key in ("a@2", "a@1..3", "animal:age[0].a"):
        assert run_blup(case.parameters(keys | {"index": {key: 1}, "fixed": ["herd"]})).converged
    at_a_point = {"index": {"animal:age=2.a": 1}, "reliability": {"at": {"age": 2}}, "fixed": ["herd"]}
    assert not run_blup(case.parameters(keys | at_a_point)).summary["warnings"]
