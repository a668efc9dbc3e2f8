"""Fixed unknown-parent groups with few records, or none."""

import numpy as np
import pandas as pd
import pytest
from flock import found, make_flock, values_of
from pandas.testing import assert_series_equal

from vcest import InputError, run_gibbs, run_reml

BY_BIRTH = "pedigree.groups={by: birth}"
ALLOW = "allow=[thin_groups, groups_without_records]"


@pytest.fixture
def flock(tmp_path):
    return make_flock(tmp_path, size=200)


@pytest.mark.parametrize("solver", ["direct", "pcg"])
def test_the_candidates_group_is_the_latest_with_records(flock, solver):
    flock.records = flock.records.query("birth < 2023")
    result = flock.blup(BY_BIRTH, f"blup.solver={solver}")
    assert found(result) == {("groups_without_records", "corrected"): 1}
    flock.pedigree["period"] = flock.pedigree.birth.clip(upper=2022)
    merged = flock.values("pedigree.groups={by: period}")
    assert_series_equal(values_of(result).drop("group_2023"), merged, atol=0.01)
    assert flock.values(BY_BIRTH, ALLOW)["group_2023"] == 0


def test_reml_and_gibbs_publish_it_so_too(flock):
    flock.records = flock.records.query("birth < 2023")
    parameters = flock.parameters(BY_BIRTH, "gibbs={chains: 1, iterations: 40, ess: 0}")
    for result in (run_reml(parameters), run_gibbs(parameters)):
        values = values_of(result)
        assert values["group_2023"] == pytest.approx(values["group_2022"]) and values["group_2022"] != 0


def test_each_component_leans_on_its_own_neighbour(flock):
    flock.records.loc[flock.records.birth == 2023, "z"] = np.nan
    keys = ["traits=[y, z]", "random.genetic.covariance=[[200, 10], [10, 5]]", "residual=[[400, 30], [30, 10]]"]
    result = flock.blup(BY_BIRTH, *keys)
    assert_series_equal(values_of(result), values_of(flock.blup(BY_BIRTH, *keys, ALLOW)))
    z = values_of(result, trait="z")
    assert z["group_2023"] == pytest.approx(z["group_2022"]) and z["group_2022"] != 0


def test_an_import_with_one_record_is_shrunk(flock):
    flock.pedigree["origin"] = "home"
    flock.pedigree.loc[800] = ["ram", "0", "0", 2023, "M", "abroad"]
    flock.records = pd.concat([flock.records, flock.records[-1:].assign(animal="ram", y=340)])
    raw = flock.values("pedigree.groups={by: origin}", ALLOW)
    shrunk = flock.values("pedigree.groups={by: origin}")
    assert raw["ram"] > 50 and shrunk["ram"] == pytest.approx(raw["ram"] / 5)
    assert_series_equal(shrunk.drop(["ram", "group_abroad"]), raw.drop(["ram", "group_abroad"]))


def test_groups_that_are_mostly_thin_are_refused_and_the_remedy_works(flock):
    flock.pedigree["origin"] = np.arange(800) + 1
    with pytest.raises(InputError, match=r"groups with under 10 records' worth.*set pedigree\.groups\.random"):
        flock.blup("pedigree.groups={by: origin}")
    assert not found(flock.blup("pedigree.groups={by: origin, random: 1}"))
