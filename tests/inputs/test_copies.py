"""Lines that are in the data twice, and lines that are alike by chance."""

import numpy as np
import pandas as pd
import pytest
from flock import found, make_flock, values_of
from pandas.testing import assert_series_equal

from vcest import InputError

PERMANENT = "random.permanent={terms: [animal], covariance: 50}"


@pytest.fixture
def flock(tmp_path):
    return make_flock(tmp_path)


def repeated(flock, values, seed=1):
    """Three records an animal, with nothing to tell them apart but the trait."""
    records = pd.concat([flock.records] * 3, ignore_index=True)
    return records.assign(y=values(np.random.default_rng(seed), len(records)))


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("copies", [1, 20])
def test_a_few_copies_are_left_out_in_any_order(flock, copies, shuffle):
    expected = flock.values()
    flock.records = pd.concat([flock.records, flock.records[-copies:]])
    if shuffle:
        flock.records = flock.records.sample(frac=1, random_state=1)
    result = flock.blup()
    assert_series_equal(values_of(result), expected)
    assert found(result) == {("copied_lines", "left_out"): copies}


@pytest.mark.parametrize("with_row_numbers", [False, True])
def test_a_year_appended_twice_is_refused(flock, with_row_numbers):
    flock.records = pd.concat([flock.records, flock.records[180:]])
    if with_row_numbers:
        flock.records["row"] = range(300)
    with pytest.raises(InputError, match="60 lines copied from earlier ones: line 242 of 182, 243 of 183"):
        flock.blup()
    assert flock.blup("allow=copied_lines").summary["observations"] == 300


def test_a_binary_batch_appended_twice_is_refused(flock):
    flock.records["y"] = 1 * (flock.records.y > 260)
    flock.records = pd.concat([flock.records, flock.records[180:]])
    with pytest.raises(InputError, match="60 lines copied"):
        flock.blup()


@pytest.mark.parametrize("values", [lambda rng, n: rng.normal(250, 25, n).round(), lambda rng, n: rng.poisson(3, n)])
def test_among_true_repeats_a_batch_shows_as_a_run(flock, values):
    flock.records = repeated(flock, values)
    assert not found(flock.blup(PERMANENT))
    flock.records = pd.concat([flock.records, flock.records[600:650]])
    with pytest.raises(InputError, match="50 lines copied from earlier ones: line 722 of 602"):
        flock.blup(PERMANENT)


@pytest.mark.parametrize("incidence", [0.02, 0.2, 0.5])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_equal_scores_are_no_copies(flock, incidence, is_sorted):
    for seed in range(3):
        flock.records = repeated(flock, lambda rng, n: 1 * (rng.random(n) < incidence), seed)[:720]
        if is_sorted:
            flock.records = flock.records.sort_values(["cg", "dam", "y"])
        assert not found(flock.blup(PERMANENT))
        assert not found(flock.blup("fixed=cg", "random.genetic.terms=dam"))
        flock.records = flock.records.sort_index()[:240]
