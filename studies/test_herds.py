"""Routine use on livestock data with groups, metafounders, crosses and herds of very unequal size."""

import livestock
import pandas as pd
import pytest
from processes import vcest

ANIMALS = 10_000
GENOTYPED = 1_000
MARKERS = 2_000
CONTEMPORARY_GROUP = {"beef": ("cg", "bw"), "dairy": ("htd", "milk"), "pig": ("herd_year", "gain")}
"""The class that holds the contemporary groups, and a trait that is recorded in it."""


def table(path):
    return pd.read_csv(path, sep="\t", dtype={"level": str}).set_index(["group", "term", "trait", "level"])


@pytest.fixture(scope="module", params=CONTEMPORARY_GROUP)
def herd(request, tmp_path_factory):
    """The folder of one kind of herd, with an evaluation in ``results`` whose reliabilities are approximate."""
    folder = tmp_path_factory.mktemp(request.param) / request.param
    livestock.herd(folder, request.param, ANIMALS, GENOTYPED, MARKERS)
    settings = ["--set", "blup.marker_effects=true", "--set", "reliability={method: approximate, sample: 0}"]
    vcest("evaluate", folder / "params.yaml", *settings)
    return folder


def test_the_report_is_written(herd):
    vcest("report", herd / "results")
    assert "<table" in (herd / "results" / "report.html").read_text()


def test_predictions_follow_the_solutions(herd):
    vcest("predict", herd / "params.yaml", "--effects", herd / "results" / "markers.txt")
    predictions = table(herd / "results" / "predictions.txt").solution.rename("prediction")
    both = table(herd / "results" / "solutions.txt").join(predictions, how="inner")
    for component, rows in both.groupby(["term", "trait"]):
        correlation = rows.prediction.corr(rows.solution)
        print(f"\n{herd.name}, {' '.join(component)}: predictions and solutions have r {correlation:.4f}", end="")
        assert correlation > 0.99


def test_recorded_animals_in_groups_of_ten_have_some_reliability(herd):
    group, trait = CONTEMPORARY_GROUP[herd.name]
    records = livestock.read(herd, "records").dropna(subset=trait)
    animals = records.animal[records.groupby(group).animal.transform("nunique") >= 10].unique()
    found = table(herd / "results" / "reliabilities.txt").query("trait == @trait")
    direct = found.xs(found.index[0][1], level="term").droplevel(["group", "trait"])
    print(f"\n{herd.name}: the least reliability of {len(animals)} is {direct.reliability[animals].min():.3f}", end="")
    assert direct.reliability[animals].min() > 0


def test_approximate_reliabilities_are_near_the_exact_ones(herd):
    vcest("reliability", herd / "params.yaml", "--out", herd / "exact", "--set", "reliability.method=exact")
    exact = table(herd / "exact" / "reliabilities.txt").reliability
    errors = table(herd / "results" / "reliabilities.txt").reliability - exact
    for component, error in errors.groupby(["term", "trait"]):
        print(f"\n{herd.name}, {' '.join(component)}: bias {error.mean():+.4f}, error {error.abs().mean():.4f}", end="")
    assert errors.abs().mean() <= 0.02
