"""Wild values are named, and the tails of ordinary traits are not."""

import numpy as np
import pytest

from vcest.inputs.records.outliers import warn_of_wild_values, wild_values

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


def test_one_value_is_found_in_a_column_that_is_only_sampled(caplog):
    values = TRAITS["normal"](np.random.default_rng(3), 200_000)
    values[::7] = np.nan
    values[123_456] = 2410
    warn_of_wild_values(values, "file", np.arange(len(values)) + 2)
    assert "2410 is on line 123458" in caplog.text


@pytest.mark.parametrize("trait", TRAITS)
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_many_zeros_are_a_code_only_far_below_the_other_values(trait, share, caplog):
    values = TRAITS[trait](np.random.default_rng(4), 500)
    values[: int(500 * share)] = 0
    warn_of_wild_values(values, "file", np.arange(500) + 2)
    assert (f"0 occurs {int(500 * share)} times" in caplog.text) == (trait in ("normal", "percentage"))
