"""Variances that were estimated with another model than the one that takes them."""

import numpy as np
import pandas as pd
import pytest
from cases import write_triplets
from numpy.testing import assert_allclose

from vcest import InputError, run_blup, run_reml

KEYS = {
    "traits": ["a", "b"],
    "fixed": ["sex"],
    "random": {"genetic": {"terms": ["animal"], "relationship": "pedigree"}},
    "reml": {"restarts": 0},
}
LOG_LINEAR = "residual.log_linear=[w]"


def fit(case, *settings):
    run_reml(case.parameters(KEYS, *settings)).write(case.folder / "fit")


def warnings(case, *settings, file="variances.txt"):
    return "".join(run_blup(case.parameters(KEYS, f"variances=fit/{file}", *settings)).summary["warnings"])


def test_the_same_model_or_fewer_traits_draw_no_warning(case):
    fit(case, LOG_LINEAR)
    assert not warnings(case, LOG_LINEAR)
    assert not warnings(case, LOG_LINEAR, "traits=[b]")


def test_ratios_are_not_taken_for_variances(case):
    fit(case)
    with pytest.raises(InputError, match=r"this is a derived\.txt.*Pass the variances\.txt beside it"):
        warnings(case, file="derived.txt")


def test_a_term_that_is_dropped_is_refused(case):
    fit(case, "random.genetic.terms=[animal, {class: dam, traits: a}]")
    with pytest.raises(InputError, match="together with dam of genetic for a, which this model lacks"):
        warnings(case)
    assert not warnings(case, "traits=[b]")
    assert "It is allowed" in warnings(case, "allow=variances_of_another_model")


def test_a_log_linear_residual_that_is_dropped_is_refused(case):
    fit(case, LOG_LINEAR)
    with pytest.raises(InputError, match=r"together with log_variance\[w\] of residual, which this model lacks"):
        warnings(case)


def test_an_unfinished_fit_serves_only_as_a_start(case):
    fit(case, "reml.max_iterations=1")
    with pytest.raises(InputError, match="a run of reml that did not converge"):
        warnings(case)
    assert run_reml(case.parameters(KEYS, "variances=fit/variances.txt")).converged


def test_components_that_could_not_be_separated_are_refused(case):
    case.records["a"] += 3 * (pd.factorize(case.records.animal)[0] % 3)  # so that their sum is not zero
    case.save_records()
    twice = "random.again={terms: animal, relationship: pedigree}"
    fit(case, "traits=[a]", twice)
    with pytest.raises(InputError, match="its data could not separate"):
        warnings(case, "traits=[a]", twice)


def test_a_curve_keeps_the_range_of_its_fit_even_without_the_summary(case):
    curve = ["traits=[p]", "random.genetic.terms=[{class: animal, covariate: age, legendre: 1}]"]
    fit(case, *curve)
    (case.folder / "fit" / "reml.json").unlink()
    low, high = case.records.age.min(), case.records.age.max()
    case.records = case.records.query("age < 2.5")
    case.save_records()

    def solutions(extent=""):
        terms = curve[1].replace("1}", f"1{extent}}}")
        return run_blup(case.parameters(KEYS, curve[0], terms, "variances=fit/variances.txt")).tables["solutions"]

    assert_allclose(solutions().solution, solutions(f", range: [{low}, {high}]").solution, atol=1e-9)
    with pytest.raises(InputError, match="means other curves"):
        solutions(", range: [1, 2.5]")


def test_the_parameters_of_an_earlier_fit_in_the_folder_do_not_count(case):
    fit(case, LOG_LINEAR)
    fit(case)
    assert not warnings(case)
    with pytest.raises(InputError, match=r"parameters\.txt: there is no such file"):
        warnings(case, LOG_LINEAR)


def test_variances_without_metafounders_do_not_suit_a_model_with_them(case):
    fit(case)
    write_triplets(case.folder / "gamma.txt", ["G0", "G1", "G2"], 0.3 + 0.3 * np.eye(3))
    with pytest.raises(InputError, match="estimated without metafounders"):
        warnings(case, "pedigree={file: grouped.txt, metafounders: gamma.txt}")
