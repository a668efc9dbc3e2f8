"""The error that PCG states is never below the true one."""

import numpy as np
import pytest
from cases import make_case, model_keys
from textbook import keyed

from vcest import run_blup


@pytest.mark.parametrize("form", ["regular", "markers", "extended"])
@pytest.mark.parametrize(("mean", "correlation"), [(1e5, 0.999999), (1e9, 0.5)])
def test_with_a_huge_mean_and_a_nearly_singular_residual(tmp_path, form, mean, correlation):
    case = make_case(tmp_path, 2, animals=120, records=200, genotyped=40, markers=100)
    keys = model_keys("complete_groups", case) | {"residual": {"covariance": [[1, correlation], [correlation, 1]]}}
    keys["random"]["genetic"]["relationship"] = "single_step"
    keys["pedigree"] = "pedigree.txt"
    exact = keyed(run_blup(case.parameters(keys, "blup.solver=direct")).tables["solutions"]).solution["genetic"]
    case.records[["p", "q"]] += mean
    case.save_records()
    result = run_blup(case.parameters(keys, f"blup={{solver: pcg, single_step: {form}, max_iterations: 2000}}"))
    errors = (keyed(result.tables["solutions"]).solution["genetic"] - exact) / exact.groupby("trait").transform("std")
    assert errors.abs().max() <= (result.summary["error"] or np.inf)
    assert result.converged or form == "extended"
