"""Stopping a run and resuming it."""

import json

import pandas as pd
import pytest
from cases import model_keys
from numpy.testing import assert_allclose
from processes import contents, patched, vcest


@pytest.fixture
def file(case):
    return case.file(model_keys("one_trait", case))


def solutions(folder):
    return pd.read_csv(folder / "solutions.txt", sep="\t").solution


def test_sigterm_checkpoints_a_solve_that_then_resumes(file):
    whole, folder, pcg = file.parent / "whole", file.parent / "results", ("--set", "blup.solver=pcg")
    vcest("blup", file, *pcg, "--out", whole)
    patch = (
        "import vcest.blup.solver as s\ns.reporting = lambda name: lambda n, *a: n == 15 and "
        "os.kill(os.getpid(), signal.SIGTERM)"
    )
    stopped = patched(patch, "blup", file, *pcg)
    stopped.communicate()
    assert stopped.returncode == 143 and list(contents(folder)) == ["blup.checkpoint.npz"]
    assert "made from other inputs" in vcest("blup", file, *pcg, "--resume", "--set", "residual=9", code=2).stderr
    vcest("blup", file, *pcg, "--resume")
    assert_allclose(solutions(folder), solutions(whole), atol=2e-4)
    resumed, fresh = (json.loads((run / "blup.json").read_text())["iterations"] for run in (folder, whole))
    assert resumed < fresh and "blup.checkpoint.npz" not in contents(folder)
