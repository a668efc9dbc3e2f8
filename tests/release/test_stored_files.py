"""The files that version 0.1.0 has left on users' disks still serve. make_fixtures.py tells how they were made."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from release.make_fixtures import CHECKPOINTS, SMALL_CORE
from textbook import keyed

import vcest

HERE = Path(__file__).parent
STORED = HERE / "stored"
EVALUATION = STORED / "evaluation"


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level("INFO", "vcest")


def parameters(example, *settings):
    return vcest.load_parameters(HERE / "params_examples" / example, settings)


def copied(name, tmp_path):
    """The setting that makes a copy of a stored folder the results folder."""
    return f"out={shutil.copytree(STORED / name, tmp_path / name)}"


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path, caplog):
    job, example, settings = CHECKPOINTS[name]
    run = getattr(vcest, f"run_{job}")
    resumed = run(parameters(example, *settings, copied(name, tmp_path)), resume=True)
    assert "Resuming from" in caplog.text and resumed.converged
    fresh = run(parameters(example, *settings))
    if job == "blup":
        assert_allclose(resumed.tables["solutions"].solution, fresh.tables["solutions"].solution, atol=2e-3)
        assert resumed.summary["iterations"] < fresh.summary["iterations"]
    else:
        estimates, expected = (fit.tables["variances"] for fit in (resumed, fresh))
        assert ((estimates.estimate - expected.estimate).abs() <= 0.05 * expected.se.fillna(0) + 1e-3).all()
        assert resumed.summary["iterations"] == json.loads((STORED / "numbers.json").read_text())["iterations"][name]


def test_the_apy_inverse_is_reused(tmp_path, caplog):
    reused = vcest.run_blup(parameters("routine.yaml", SMALL_CORE, copied("apy", tmp_path)))
    assert "APY: reusing" in caplog.text
    fresh = vcest.run_blup(parameters("routine.yaml", SMALL_CORE))
    assert_allclose(reused.tables["solutions"].solution, fresh.tables["solutions"].solution, atol=2e-3)


def test_solutions_start_a_solve_and_are_compared(tmp_path):
    settings = ["single_step.yaml", "blup.solver=pcg", "blup.single_step=regular"]
    started = vcest.run_blup(parameters(*settings, f"blup.start={EVALUATION / 'solutions.txt'}"))
    assert started.summary["iterations"] < vcest.run_blup(parameters(*settings)).summary["iterations"]
    started.write(tmp_path)
    comparison = vcest.run_compare(EVALUATION, tmp_path, min_correlation=0.999999, max_largest_change=1e-3, max_lost=0)
    assert comparison.summary["status"] == "ok" and len(comparison.tables["comparison"]) == 2


def test_marker_effects_give_the_same_predictions_and_the_polygenic_part_is_rebuilt():
    predicted = vcest.run_predict(parameters("single_step.yaml"), EVALUATION / "markers.txt").tables["predictions"]
    expected = pd.read_csv(EVALUATION / "predictions.txt", sep="\t")
    assert_allclose(predicted.solution - predicted.polygenic, expected.solution, atol=1e-5)
    solutions = keyed(pd.read_csv(EVALUATION / "solutions.txt", sep="\t")).solution
    assert_allclose(predicted.solution, solutions[keyed(predicted).index], atol=1e-4)


def test_a_results_folder_is_reported():
    page = vcest.run_report(EVALUATION).files["report.html"].decode()
    solutions = pd.read_csv(EVALUATION / "solutions.txt", sep="\t", dtype={"level": str})
    best = solutions.query("group == 'genetic' and trait == 'y1'").nlargest(1, "solution").level.item()
    assert f">{best}<" in page
