"""The example parameter files of version 0.1.0, frozen, give that version's numbers."""

import json
from pathlib import Path

import pytest

import vcest

HERE = Path(__file__).parent
NUMBERS = json.loads((HERE / "stored" / "numbers.json").read_text())
examples = pytest.mark.parametrize("path", sorted((HERE / "params_examples").glob("*.*")), ids=lambda path: path.name)


@examples
def test_reml_reaches_the_same_likelihood(path):
    fit = vcest.run_reml(vcest.load_parameters(path, ["reml.engine=auto", "reml.samples=null"]))
    assert fit.converged
    assert fit.summary["log_likelihood"] == pytest.approx(NUMBERS[path.name]["log_likelihood"], abs=1e-4)


@examples
def test_the_stored_variances_give_the_same_solutions(path):
    variances = HERE / "stored" / "examples" / path.stem / "variances.txt"
    solutions = vcest.run_blup(vcest.load_parameters(path, [f"variances={variances}"])).tables["solutions"]
    keys = solutions[["group", "term", "trait", "level"]].astype(str).agg(" ".join, axis=1)
    by_key = dict(zip(keys, solutions.solution))
    expected = NUMBERS[path.name]["solutions"]
    assert {key: by_key[key] for key in expected} == pytest.approx(expected, abs=1e-3)
