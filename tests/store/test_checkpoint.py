"""Stopping a run and resuming it."""

import json

import pandas as pd
import pytest
from cases import model_keys
from numpy.testing import assert_allclose
from processes import contents, patched, vcest

from vcest import InputError, run_blup


@pytest.fixture
def file(case):
    return case.file(model_keys("one_trait", case))


def solutions(folder):
    return pd.read_csv(folder / "solutions.txt", sep="\t").solution


def test_a_file_counts_by_its_content_and_not_by_its_name(case):
    keys = model_keys("complete", case) | {"blup": {"solver": "pcg", "single_step": "regular"}}
    (case.folder / "other").mkdir()
    pedigree = case.folder / "other" / "records.csv"
    pedigree.write_text((case.folder / "pedigree.txt").read_text() + "calf 0 0\n")
    run_blup(case.parameters(keys, "blup.max_iterations=3"), checkpoint=True)
    with pytest.raises(InputError, match=r"other/records\.csv changed"):
        run_blup(case.parameters(keys, "pedigree=other/records.csv"), resume=True)
    pedigree.write_text((case.folder / "pedigree.txt").read_text())
    assert run_blup(case.parameters(keys, "pedigree=other/records.csv"), resume=True).converged


def test_a_resumed_solve_keeps_its_method(case):
    keys = model_keys("complete", case)
    run_blup(case.parameters(keys, "blup.single_step=markers", "blup.max_iterations=3"), checkpoint=True)
    assert run_blup(case.parameters(keys)).summary["method"] == "direct"
    assert run_blup(case.parameters(keys), resume=True).summary["method"] == "markers"


def test_sigterm_checkpoints_a_solve_that_then_resumes(file):
    whole, folder, pcg = file.parent / "whole", file.parent / "results", ("--set", "blup.solver=pcg")
    vcest("blup", file, *pcg, "--out", whole)
    patch = (
        "from vcest.runtime import journal\n"
        "journal.progress = lambda line: 'iteration 10,' in line and os.kill(os.getpid(), signal.SIGTERM)"
    )
    stopped = patched(patch, "blup", file, *pcg)
    stopped.communicate()
    assert stopped.returncode == 143 and list(contents(folder)) == ["blup.checkpoint.npz"]
    assert "made from other inputs" in vcest("blup", file, *pcg, "--resume", "--set", "residual=9", code=2).stderr
    vcest("blup", file, *pcg, "--resume")
    assert_allclose(solutions(folder), solutions(whole), atol=2e-4)
    resumed, fresh = (json.loads((run / "blup.json").read_text())["iterations"] for run in (folder, whole))
    assert resumed < fresh and "blup.checkpoint.npz" not in contents(folder)
