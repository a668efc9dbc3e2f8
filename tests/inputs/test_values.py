"""Codes, wild values and gaps in the records: a few are left out, and many are refused."""

import numpy as np
import pandas as pd
import pytest
from flock import found, make_flock, values_of
from pandas.testing import assert_series_equal

from vcest import InputError, run_check

SPOILT = [5, 77, 200]


@pytest.fixture
def flock(tmp_path):
    return make_flock(tmp_path)


def without(flock, rows, *overrides):
    """The breeding values if these rows were not in the file."""
    records = flock.records
    flock.records = records.drop(rows)
    values = flock.values(*overrides)
    flock.records = records
    return values


@pytest.mark.parametrize(
    ("column", "value", "name"),
    [
        ("y", -999, "missing_codes"),
        ("y", 9999, "missing_codes"),
        ("y", 0, "missing_codes"),
        ("y", 2528, "wild_values"),
        ("y", 25.3, "wild_values"),
        ("age", -999, "missing_codes"),
        ("age", 2050, "wild_values"),
    ],
)
def test_a_few_are_left_out_and_listed_unless_allowed(flock, column, value, name):
    expected = without(flock, SPOILT)
    flock.records.loc[SPOILT, column] = value
    result = flock.blup()
    assert_series_equal(values_of(result), expected)
    rows = result.tables["findings"].query("finding == @name")
    assert rows.line.tolist() == [7, 79, 202] and set(rows.value) == {str(value)} and set(rows.column) == {column}
    allowed = flock.blup(f"allow={name}")
    assert allowed.summary["observations"] == 240 and found(allowed) == {(name, "allowed"): 3}


@pytest.mark.parametrize(("value", "count"), [(-999, 40), (0, 12)])
def test_a_habitual_code_is_refused_until_it_is_declared(flock, value, count):
    rows = list(range(100, 100 + count))
    expected = without(flock, rows)
    flock.records.loc[rows, "y"] = value
    with pytest.raises(
        InputError, match=rf"column y: {value} occurs {count} times \(first on line 102\).*data.missing"
    ):
        flock.blup()
    assert_series_equal(flock.values(f"data.missing={value}"), expected)


def test_a_year_in_another_unit_is_refused(flock):
    flock.records.loc[flock.records.birth == 2023, "y"] *= 1000
    with pytest.raises(InputError, match=r"while 180 others run from .* Give all in one unit"):
        flock.blup()


def test_a_code_in_the_covariate_of_no_observation_is_nothing(flock):
    flock.records.loc[:50, ["y", "age"]] = [np.nan, -999]
    assert not found(flock.blup())


def test_a_wild_weight_is_used(flock):
    flock.records["w"] = np.linspace(1, 2, 240)
    flock.records.loc[3, "w"] = 400
    result = flock.blup("data.weight=w")
    assert result.summary["observations"] == 240 and found(result) == {("wild_values", "kept"): 1}


def test_a_value_of_little_weight_may_lie_far_out(flock):
    flock.records["w"] = np.linspace(1, 2, 240)
    flock.records.loc[3, ["y", "w"]] = [1500, 0.001]
    assert found(flock.blup("data.weight=w")) == {("wild_values", "kept"): 1}


def test_a_code_is_no_category(flock):
    flock.records["y"] = pd.cut(flock.records.y, [0, 240, 270, 999], labels=False) + 1
    ordinal = ["traits={y: {type: ordinal}}", "random.genetic.covariance=0.3", "residual=1"]
    expected = without(flock, SPOILT, *ordinal)
    flock.records.loc[SPOILT, "y"] = -999
    assert_series_equal(flock.values(*ordinal), expected)


def test_gaps_are_refused_when_together_they_cost_a_tenth(flock):
    flock.records.loc[:14, "cg"] = None
    assert found(flock.blup()) == {("incomplete_records", "left_out"): 15}
    flock.records.loc[100:114, "age"] = np.nan
    with pytest.raises(InputError, match=r"(?s)cg is missing.*y would lose 30 of 240.*age is missing"):
        flock.blup()
    assert flock.blup("allow=incomplete_records").summary["observations"] == 210


def test_a_weight_of_zero_excludes_any_number(flock):
    flock.records["w"] = np.arange(240) % 2
    assert found(flock.blup("data.weight=w")) == {("excluded_records", "left_out"): 120}


def test_records_without_their_animal_are_refused(flock):
    flock.records.loc[200:, "animal"] = None
    with pytest.raises(InputError, match="40 of 240 records have no animal"):
        flock.blup()


def test_check_gives_all_findings_in_one_pass(flock):
    flock.records.loc[:30, "y"] = -999
    flock.records.loc[50, "animal"] = "l0050"
    flock.records.loc[60, "age"] = 2050
    flock.pedigree.loc[70, "sire"] = "-999"
    with pytest.raises(InputError, match="the input has 3 faults") as refusal:
        run_check(flock.parameters())
    actions = {finding.name: finding.action for finding in refusal.value.findings}
    refused = dict.fromkeys(["placeholder_parents", "missing_codes", "two_spellings"], "refused")
    assert actions == refused | {"wild_values": "left_out", "incomplete_records": "left_out"}
    assert "allow: [placeholder_parents, missing_codes, two_spellings]" in str(refusal.value)
