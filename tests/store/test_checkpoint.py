"""Stopping a run and resuming it."""

import json

import numpy as np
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


def test_a_map_counts_unless_the_checkpoint_is_from_before_maps_were_read(case):
    keys = model_keys("complete", case) | {"blup": {"solver": "pcg", "single_step": "regular"}}
    (case.folder / "map.txt").write_text("marker chromosome position\n" + "".join(f"m{k} 1 {k}\n" for k in range(40)))
    later_keys = (
        "genotypes.map=map.txt",
        "genotypes.sex_chromosomes=[X]",
        "pedigree={file: pedigree.txt, keep_unrecorded: true}",
    )
    run_blup(case.parameters(keys, "blup.max_iterations=3"), checkpoint=True)
    with pytest.raises(InputError, match=r"the key genotypes\.sex_chromosomes changed"):
        run_blup(case.parameters(keys, *later_keys), resume=True)

    path = case.folder / "results" / "blup.checkpoint.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    origin = json.loads(str(arrays["origin"]))
    del origin["the key genotypes.sex_chromosomes"]
    np.savez(path, **arrays | {"origin": json.dumps(origin)})
    assert run_blup(case.parameters(keys, *later_keys), resume=True).converged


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
