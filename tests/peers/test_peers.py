"""The samples give what other programs give. make_results.sh has the commands."""

import pandas as pd
import pytest
from cases import ROOT
from numpy.testing import assert_allclose

from vcest import load_parameters, run_gwas, run_reliability, run_reml

SAMPLES = ROOT / "data_samples"


def result_of(peer):
    return pd.read_csv(
        ROOT / "tests" / "peers" / "results" / f"{peer}.txt", sep="\t", dtype={"animal": str, "grp": str}
    )


def fitted_herd(folder, relationship, fixed):
    """The REML fit, and the parameters at its variances."""
    keys = {
        "data": SAMPLES / "herd" / "records.txt",
        "traits": ["y1"],
        "fixed": fixed,
        "random": {"genetic": {"terms": ["animal"], "relationship": relationship}},
    }
    if relationship == "pedigree":
        keys["pedigree"] = SAMPLES / "herd" / "pedigree.txt"
    else:
        keys["genotypes"] = {"file": SAMPLES / "herd" / "chip.bed", "min_maf": 0.05}
    fit = run_reml(load_parameters(keys))
    fit.write(folder)
    return fit, load_parameters(keys | {"variances": folder / "variances.txt"})


def test_independent_effects_as_in_lme4():
    keys = {
        "data": SAMPLES / "repeated" / "records.txt",
        "traits": ["y1"],
        "fixed": ["sex", {"covariate": "age"}],
        "random": {"animal": {"terms": ["animal"]}, "cg": {"terms": ["cg"]}},
    }
    fit = run_reml(load_parameters(keys))
    assert_allclose(fit.tables["variances"].estimate, result_of("lme4_variances").vcov, rtol=1e-4)
    theirs = result_of("lme4_solutions").set_index(["grpvar", "grp"]).condval
    assert_allclose(fit.tables["solutions"].set_index(["group", "level"]).solution[theirs.index], theirs, atol=1e-3)


@pytest.mark.parametrize("relationship", ["pedigree", "genomic"])
def test_variances_breeding_values_and_their_errors_as_in_rrblup(tmp_path, relationship):
    fit, parameters = fitted_herd(tmp_path, relationship, ["cg", "sex"])
    assert_allclose(fit.tables["variances"].estimate, result_of(f"rrblup_{relationship}_variances").iloc[0], rtol=1e-4)
    theirs = result_of(f"rrblup_{relationship}_solutions").set_index("animal")
    values = fit.tables["solutions"].query("group == 'genetic'").set_index("level").solution
    assert_allclose(values[theirs.index], theirs.value, atol=1e-3)
    errors = run_reliability(parameters).tables["reliabilities"].set_index("level").pev
    assert_allclose(errors[theirs.index], theirs.pev, rtol=1e-4)


def test_marker_effects_as_in_gemma(tmp_path):
    _, parameters = fitted_herd(tmp_path, "genomic", [])
    theirs = result_of("gemma_tests").set_index("rs")
    ours = run_gwas(parameters).tables["associations"].set_index("marker").loc[theirs.index]
    assert ours.allele.tolist() == theirs.allele1.tolist()
    assert_allclose(ours.effect, theirs.beta, atol=1e-3)
