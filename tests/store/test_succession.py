"""A folder never holds the results of two evaluations, and loses nothing else."""

import pytest
from cases import model_keys

from vcest import InputError, run_blup, run_evaluate, run_reliability, run_reml, run_report
from vcest.blup import job as blup_job


@pytest.fixture
def write(case):
    """Returns the names of the files that are then in the folder."""

    def write(run, *settings):
        parameters = case.parameters(model_keys("one_trait", case), *settings)
        run(parameters).write(parameters.results)
        return {path.name for path in parameters.results.iterdir()}

    return write


def lose_a_record(case):
    case.records = case.records.dropna(subset="a")[1:]
    case.save_records()


def test_new_solutions_take_away_what_rested_on_the_old(case, write):
    write(run_reml)
    write(run_evaluate, "variances=results/variances.txt")
    run_report(case.folder / "results").write(case.folder / "results")
    (case.folder / "results" / "notes.txt").write_text("mine")
    lose_a_record(case)
    left = write(run_blup, "variances=results/variances.txt")
    assert not left & {"animals.txt", "reliabilities.txt", "deregression.txt", "evaluate.json", "report.html"}
    assert left >= {"variances.txt", "derived.txt", "reml.json", "notes.txt", "solutions.txt"}


def test_the_steps_of_one_evaluation_stay_together(write):
    write(run_reliability)
    assert "reliabilities.txt" in write(run_blup, "blup.solver=pcg")
    assert "solutions.txt" in write(run_reliability)
    assert "solutions.txt" not in write(run_reliability, "residual.covariance=9")


def test_a_result_that_the_user_has_changed_stays(case, write):
    write(run_evaluate)
    with (case.folder / "results" / "animals.txt").open("a") as animals:
        animals.write("# checked\n")
    lose_a_record(case)
    left = write(run_blup)
    assert "animals.txt" in left and "reliabilities.txt" not in left


def test_an_input_that_changes_during_the_run_is_refused(case, write, monkeypatch):
    solve = blup_job.solve_model

    def solve_after_a_change(*arguments):
        lose_a_record(case)
        return solve(*arguments)

    monkeypatch.setattr(blup_job, "solve_model", solve_after_a_change)
    with pytest.raises(InputError, match=r"records\.csv: the file changed while the run was using it"):
        write(run_blup)
