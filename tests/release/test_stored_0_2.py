"""The files that version 0.2.0 has stored still serve. make_fixtures_0_2.py tells how they were made."""

import shutil

import pytest
from numpy.testing import assert_allclose
from release.make_fixtures_0_2 import BINARY, CHECKPOINTS, FLAGGED_CORE, HERE, NO_RANGE, STORED

import vcest

SEX_AS_A_TRAIT = "allow=copied_lines"  # it is the same in all records of an animal


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level("INFO", "vcest")


def parameters(example, *settings):
    return vcest.load_parameters(HERE / "params_examples" / example, [*settings, SEX_AS_A_TRAIT])


def copied(name, tmp_path):
    return f"out={shutil.copytree(STORED / name, tmp_path / name)}"


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path, caplog):
    job, example, settings, _ = CHECKPOINTS[name]
    run = getattr(vcest, f"run_{job}")
    settings = [*settings, "gibbs.iterations=60"]
    resumed = run(parameters(example, *settings, copied(name, tmp_path)), resume=True)
    assert "Resuming from" in caplog.text and "afresh" not in caplog.text and resumed.converged
    fresh = run(parameters(example, *settings))
    if job == "blup":
        assert_allclose(resumed.tables["solutions"].solution, fresh.tables["solutions"].solution, atol=2e-3)
    else:
        estimates, expected = (fit.tables["variances"] for fit in (resumed, fresh))
        assert ((estimates.estimate - expected.estimate).abs() <= 0.05 * expected.se.fillna(0) + 1e-3).all()


def test_a_checkpoint_of_another_model_is_refused(tmp_path):
    _, example, settings, _ = CHECKPOINTS["blup_markers"]
    with pytest.raises(vcest.InputError, match="the key fixed changed"):
        vcest.run_blup(parameters(example, *settings, "fixed=[cg]", copied("blup_markers", tmp_path)), resume=True)


def test_the_apy_inverse_serves_only_its_own_core(tmp_path, caplog):
    out = copied("apy", tmp_path)
    vcest.run_blup(parameters("routine.yaml", FLAGGED_CORE, "genotypes.apy.flag_column=3", out))
    assert "APY: reusing" not in caplog.text
    vcest.run_blup(parameters("routine.yaml", FLAGGED_CORE, out))
    assert "APY: reusing" in caplog.text


def test_the_summary_tells_what_the_variances_mean():
    curve = f"variances={STORED / 'curve' / 'variances.txt'}"
    assert vcest.run_blup(parameters("random_regression.yaml", NO_RANGE, curve)).converged
    with pytest.raises(vcest.InputError, match="was fitted over the range"):
        vcest.run_blup(parameters("random_regression.yaml", NO_RANGE.replace("1}", "1, range: [0, 900]}"), curve))
    liability = f"variances={STORED / 'liability' / 'variances.txt'}"
    assert vcest.run_blup(parameters("repeatability.yaml", *BINARY, liability)).converged
    with pytest.raises(vcest.InputError, match="on the scale of its liability"):
        vcest.run_blup(parameters("repeatability.yaml", *BINARY[1:], liability))


def test_stale_files_that_it_left_are_not_reported_and_go_with_the_next_run(tmp_path):
    assert "reliabilities.txt is left out" in str(vcest.run_report(STORED / "mixed").summary["warnings"])
    again = parameters("repeatability.yaml", "residual.covariance=80", copied("mixed", tmp_path))
    vcest.run_blup(again).write(again.results)
    assert {path.stem for path in again.results.iterdir()} == {"blup", "findings", "solutions", "trends"}
