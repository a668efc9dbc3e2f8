"""Variances that were estimated with another model than the one that takes them."""

import numpy as np
import pytest
from cases import write_triplets

from vcest import InputError, run_blup, run_reml

KEYS = {
    "traits": ["a", "b"],
    "fixed": ["sex"],
    "random": {"genetic": {"terms": ["animal"], "relationship": "pedigree"}},
    "reml": {"max_iterations": 2},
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


def test_a_term_that_is_dropped_is_named(case):
    fit(case, "random.genetic.terms=[animal, {class: dam, traits: a}]")
    assert "genetic: this model lacks the term dam" in warnings(case)
    assert not warnings(case, "traits=[b]")


def test_a_log_linear_residual_that_is_dropped_is_named(case):
    fit(case, LOG_LINEAR)
    assert "estimated together with log_variance[w] of residual, which this model lacks" in warnings(case)


def test_the_parameters_of_an_earlier_fit_in_the_folder_do_not_count(case):
    fit(case, LOG_LINEAR)
    fit(case)
    assert not warnings(case)
    with pytest.raises(InputError, match=r"parameters\.txt: this is from another run"):
        warnings(case, LOG_LINEAR)


def test_variances_without_metafounders_do_not_suit_a_model_with_them(case):
    fit(case)
    write_triplets(case.folder / "gamma.txt", ["G0", "G1", "G2"], 0.3 + 0.3 * np.eye(3))
    assert "estimated without metafounders" in warnings(case, "pedigree={file: grouped.txt, metafounders: gamma.txt}")
