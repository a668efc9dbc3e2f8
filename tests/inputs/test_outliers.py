"""Wild values are named, and the tails of ordinary traits are not."""

import numpy as np
import pytest

from vcest.inputs.records.outliers import border_between_units, suspect_scores, suspect_values, wild_values

TRAITS = {
    "normal": lambda rng, n: rng.normal(240, 25, n),
    "centred": lambda rng, n: rng.normal(0, 1, n),
    "cell count": lambda rng, n: np.rint(rng.lognormal(4.5, 1.3, n)),
    "exponential": lambda rng, n: rng.exponential(10, n),
    "centred and skewed": lambda rng, n: rng.gamma(2, 1, n) - 2,
    "percentage": lambda rng, n: 100 - rng.gamma(1.5, 3, n),
    "egg count": lambda rng, n: 50.0 * rng.negative_binomial(0.5, 0.1, n),
    "rare disease": lambda rng, n: 1.0 * (rng.random(n) < 0.02),
    "litter size": lambda rng, n: 1.0 + rng.poisson(0.3, n),
    "score": lambda rng, n: np.clip(np.rint(rng.normal(3, 1.5, n)), 1, 9),
}


@pytest.mark.parametrize("trait", TRAITS)
def test_ordinary_traits_seldom_have_a_wild_value(trait):
    rng = np.random.default_rng(1)
    alarms = [bool(wild_values(np.sort(TRAITS[trait](rng, n)))) for n in (8, 20, 100, 1000) for _ in range(100)]
    assert np.mean(alarms) <= 0.01


@pytest.mark.parametrize(
    ("trait", "wild"),
    [
        ("normal", [-999]),
        ("normal", [9999]),
        ("normal", [2410]),
        ("normal", [24.1]),
        ("normal", [0]),
        ("normal", [-999, 2410, 2630]),
        ("centred", [35]),
        ("cell count", [-9]),
        ("exponential", [9999]),
        ("rare disease", [9]),
        ("score", [99]),
        ("score", [55]),
    ],
)
@pytest.mark.parametrize("n", [60, 1000])
def test_wild_values_are_found(trait, wild, n):
    values = np.append(TRAITS[trait](np.random.default_rng(2), n), wild)
    assert wild_values(np.sort(values)) == wild


@pytest.mark.parametrize("count", [1, 2000])
def test_all_are_found_in_a_column_that_is_only_sampled(count):
    rng = np.random.default_rng(3)
    values = TRAITS["normal"](rng, 200_000)
    slipped = 1 + 7 * rng.choice(28_000, count, replace=False)
    values[slipped] *= 10
    values[::7] = np.nan
    assert suspect_values(values).wild == sorted(values[slipped])


@pytest.mark.parametrize("trait", TRAITS)
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_many_zeros_are_a_code_only_far_below_the_other_values(trait, share):
    values = TRAITS[trait](np.random.default_rng(4), 500)
    values[: int(500 * share)] = 0
    assert (suspect_values(values).codes == [0]) == (trait in ("normal", "percentage"))


def test_zeros_are_found_below_the_long_tail_of_a_large_population():
    values = np.random.default_rng(5).normal(230, 45, 200_000).round(1)
    values[::50] = 0
    assert suspect_values(values).codes == [0]


def test_litters_without_a_live_piglet_are_records():
    values = np.clip(np.rint(np.random.default_rng(6).normal(13, 3.5, 5000)), 1, None)
    values[:50] = 0
    assert not suspect_values(values).codes


@pytest.mark.parametrize("trait", TRAITS)
@pytest.mark.parametrize("n", [25, 200, 5000])
def test_an_ordinary_trait_has_one_unit(trait, n):
    rng = np.random.default_rng(7)
    assert not any(border_between_units(TRAITS[trait](rng, n)) for _ in range(30))


@pytest.mark.parametrize("factor", [10, 1000, 0.1])
def test_a_batch_in_another_unit_is_found(factor):
    values = TRAITS["normal"](np.random.default_rng(8), 1000)
    values[:300] *= factor
    assert np.count_nonzero(values < border_between_units(values)) == (300 if factor < 1 else 700)


@pytest.mark.parametrize(
    ("scores", "codes", "wild"),
    [
        ([-999, 1, 2, 3, 4], [-999], []),
        ([-999, -9, 0, 1, 99], [-999, 99, -9], []),
        ([-1, 1, 2, 3], [-1], []),
        ([1, 2, 3, 9], [9], []),
        ([1, 2, 3, 4, 44], [], [44]),
        ([-1, 0, 1], [], []),
        ([-1, 1], [], []),
        ([1, 3, 5, 9], [], []),
        ([0, 1, 2, 10], [], []),
    ],
)
def test_codes_among_categories(scores, codes, wild):
    suspects = suspect_scores(np.array(scores, float))
    assert (suspects.codes, suspects.wild) == (codes, wild)
