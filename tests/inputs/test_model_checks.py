"""Models that are hardly meant for their records."""

import numpy as np
import pandas as pd
import pytest
from flock import found, make_flock

from vcest import InputError, run_reml

TWO_TRAITS = ["traits=[y, z]", "random.genetic.covariance=[[200, 10], [10, 5]]", "residual=[[400, 30], [30, 10]]"]


@pytest.fixture
def flock(tmp_path):
    return make_flock(tmp_path)


@pytest.mark.parametrize(
    ("override", "message", "name"),
    [
        ("fixed=[{covariate: y}]", "y is its own covariate", "own_covariate"),
        ("fixed=[cg, z]", r"the fixed class z has \d+ levels in 240 records.*\{covariate: z\}", "measurement_as_class"),
        ("fixed=animal", "the fixed class animal has 240 levels", "measurement_as_class"),
        ("random={g: {terms: animal, covariance: 200}}", "no group uses the pedigree", "unused_pedigree"),
        ("random={g: {terms: tag, covariance: 200}}", "no group uses the pedigree", "unused_pedigree"),
    ],
)
def test_a_slip_is_refused_unless_allowed(flock, override, message, name):
    flock.records["tag"] = flock.records.animal
    with pytest.raises(InputError, match=message):
        flock.blup(override)
    assert found(flock.blup(override, f"allow={name}")) == {(name, "allowed"): 1}


@pytest.mark.parametrize(
    "override",
    [
        "fixed=[cg, age]",
        "random.genetic.relationship=identity",
        "random={g: {terms: cg, covariance: 1}}",
        "random={permanent: {terms: animal, covariance: 1}}",
    ],
)
def test_what_may_be_meant_runs(flock, override):
    assert not found(flock.blup(override))


def test_repeated_records_without_a_permanent_effect_are_listed(flock):
    flock.records = pd.concat([flock.records, flock.records.assign(y=flock.records.y + 1)])
    assert "no permanent effect" in flock.blup().summary["warnings"][0]
    assert not found(flock.blup("random.pe={terms: animal, covariance: 50}"))


def test_traits_on_separate_rows_are_refused_if_their_residuals_covary(flock):
    flock.records = pd.concat([flock.records.assign(z=np.nan), flock.records.assign(y=np.nan)])
    with pytest.raises(InputError, match=r"y and z are on separate rows for 240 animals \(as on line 242\)"):
        flock.blup(*TWO_TRAITS)
    with pytest.raises(InputError, match="separate rows"):
        run_reml(flock.parameters("traits=[y, z]", "random.genetic.covariance=null", "residual=null"))
    assert not found(flock.blup(*TWO_TRAITS, "residual=[[400, 0], [0, 10]]"))
    assert not found(flock.blup(*TWO_TRAITS, "residual.structure=diagonal"))
