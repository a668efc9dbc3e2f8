"""Recorded animals that the pedigree lacks, and dams that cannot be."""

import numpy as np
import pytest
from flock import found, make_flock, values_of
from pandas.testing import assert_series_equal

from vcest import InputError

MATERNAL = ["random.genetic.terms=[animal, dam]", "random.genetic.covariance=[[200, 0], [0, 100]]"]
BY_BIRTH = "pedigree.groups={by: birth, cuts: [2022]}"


@pytest.fixture
def flock(tmp_path):
    return make_flock(tmp_path)


def test_a_few_become_founders_and_a_pedigree_that_is_a_year_old_is_refused(flock):
    flock.pedigree = flock.pedigree[:235]
    rows = flock.blup().tables["findings"]
    assert rows.id.tolist() == [f"L0{n}" for n in range(235, 240)] and rows.line.tolist() == list(range(237, 242))
    flock.pedigree = flock.pedigree[:180]
    with pytest.raises(InputError, match=r"pedigree.csv lacks 60 animals of .*records.csv, column animal: L0180"):
        flock.blup()
    assert len(flock.values("allow=animals_not_in_pedigree")) == 240


def test_a_word_in_the_records_is_an_unknown_dam_and_a_number_is_refused(flock):
    expected = flock.values(*MATERNAL)
    flock.records["dam"] = flock.records.dam.replace("0", "Unknown")
    assert_series_equal(flock.values(*MATERNAL), expected)
    flock.records["dam"] = flock.records.dam.replace("Unknown", "-999")
    with pytest.raises(InputError, match=r"column dam: -999 would be an animal.*pedigree\.unknown"):
        flock.blup(*MATERNAL)
    assert_series_equal(flock.values(*MATERNAL, "pedigree.unknown=-999"), expected)


def test_a_ram_as_a_dam_is_made_unknown_and_swapped_columns_are_refused(flock):
    flock.records.loc[100, "dam"] = "0"
    expected = flock.values(*MATERNAL)
    flock.records.loc[100, "dam"] = "L0002"
    result = flock.blup(*MATERNAL)
    assert_series_equal(values_of(result), expected)
    assert found(result) == {("male_dams", "unlinked"): 1}
    flock.records["dam"] = flock.pedigree.sire
    with pytest.raises(InputError, match=r"is male in .* Check for swapped parents"):
        flock.blup(*MATERNAL)


@pytest.mark.parametrize("key", ["groups", "metafounders"])
def test_a_stranger_gets_the_base_population_of_its_contemporaries(tmp_path, key):
    flock = make_flock(tmp_path, size=100)
    names = np.where(flock.pedigree.birth < 2022, "P", "Q")
    for parent in ("sire", "dam"):
        flock.pedigree[parent] = flock.pedigree[parent].where(flock.pedigree[parent] != "0", names)
    (tmp_path / "gamma.txt").write_text("P P 0.6\nQ P 0.4\nQ Q 0.7\n")
    setting = f"pedigree.{key}={{ids: [P, Q]{'' if key == 'groups' else f', file: {tmp_path}/gamma.txt'}}}"
    flock.pedigree.loc[399, ["sire", "dam"]] = ["Q", "P"]  # as the sires and the dams of the other lambs of its year
    expected = flock.values(setting)
    flock.pedigree.loc[399, "dam"] = "Q"
    as_default = flock.values(setting)
    flock.pedigree = flock.pedigree[:399]
    assert_series_equal(flock.values(setting), expected)
    assert_series_equal(flock.values(setting, f"pedigree.{key}.default=Q"), as_default)


def test_a_stranger_without_contemporaries_is_refused_until_a_default_is_named(flock):
    flock.records.loc[239, ["animal", "cg"]] = ["X", "alone"]
    with pytest.raises(InputError, match=r"lacks X, and no contemporaries.*pedigree\.groups\.default"):
        flock.blup(BY_BIRTH)
    values = flock.values(BY_BIRTH, "pedigree.groups.default=2")
    assert values["X"] == pytest.approx(values["group_2"])
    with pytest.raises(InputError, match="has no group '3'"):
        flock.blup(BY_BIRTH, "pedigree.groups.default=3")
