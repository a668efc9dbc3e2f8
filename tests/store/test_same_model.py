"""Reliabilities are shown only beside solutions of the same model, data and variances."""

import json

import pytest
from cases import model_keys

from vcest import run_blup, run_evaluate, run_predict, run_reliability, run_reml, run_report
from vcest.store.same_model import difference

HALVED = "residual.covariance=0.5"


def written(case, run, *settings):
    result = run(case.parameters(model_keys("one_trait", case), *settings))
    result.write(case.folder / "results")
    return json.loads((case.folder / "results" / f"{result.command}.json").read_text())


def test_estimates_and_the_run_that_takes_them_are_one_model(case):
    fit = written(case, run_reml, HALVED)
    taken = written(case, run_reliability, "variances=results/variances.txt")
    assert difference(fit, taken) is None
    assert difference(taken, written(case, run_blup)) == "variances"


@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("blup.tolerance=1e-3", None),
        ("data=copy.csv", None),
        ("genotypes.apy=5", None),
        (HALVED, "residual"),
        ("fixed=[]", "fixed"),
        ("random.other={terms: herd, covariance: 1}", "random"),
    ],
)
def test_what_makes_another_model(case, setting, key):
    (case.folder / "copy.csv").write_bytes((case.folder / "records.csv").read_bytes())
    assert difference(written(case, run_reliability), written(case, run_blup, setting)) == key


def test_other_records_make_another_model(case):
    before = written(case, run_reliability)
    case.records = case.records[1:]
    case.save_records()
    assert difference(before, written(case, run_blup)) == "data"


def test_report_and_predict_leave_out_older_reliabilities(case):
    single_step = f"random.{next(iter(model_keys('one_trait', case)['random']))}.relationship=single_step"
    settings = [single_step, "blup.marker_effects=true"]
    parameters = case.parameters(model_keys("one_trait", case), *settings)

    def predicted():
        return run_predict(parameters)

    written(case, run_evaluate, *settings)
    assert predicted().tables["predictions"].reliability.notna().all()
    written(case, run_blup, *settings, HALVED)
    assert predicted().tables["predictions"].reliability.isna().all()
    assert "differs from that of markers.txt in 'residual'" in "".join(predicted().summary["warnings"])
    warnings = run_report(case.folder / "results").summary["warnings"]
    assert "reliabilities.txt is left out: its run differs from that of solutions.txt in 'residual'" in "".join(
        warnings
    )
