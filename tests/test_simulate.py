"""Simulated populations are what their parameter files say."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from processes import contents, vcest

import vcest as package
from vcest.cli.main import cli


def test_simulated_herds_have_breeds_overlap_unknown_parents_and_unequal_sizes(tmp_path):
    options = (
        "--animals 4000 --traits 1 --genotyped 400 --breeds 2 --parent-ages 3 --unknown-parents 0.1 --inequality 1"
    )
    vcest("simulate", "--out", tmp_path, *options.split())
    pedigree = pd.read_csv(tmp_path / "pedigree.txt", sep="\t")[400:]
    is_unknown = pedigree.dam.str.startswith("G")
    assert is_unknown.mean() == pytest.approx(0.1, abs=0.02)
    assert set(pedigree.dam[is_unknown]) == {"G1_2", "G1_3", "G2_2", "G2_3"}
    known = pedigree[~is_unknown]
    assert set((known.animal - 1) // 400 - (known.dam.astype(int) - 1) // 400) == {1, 2, 3}
    group_sizes = pd.read_csv(tmp_path / "records.txt", sep="\t").cg.value_counts()
    assert group_sizes.std() > 0.5 * group_sizes.mean()

    parameters = package.load_parameters(tmp_path / "params.yaml")
    between_breeds, next_largest = np.linalg.eigvalsh(package.run_make_g(parameters).matrices["G"].values)[:-3:-1]
    assert between_breeds > 1.5 * next_largest
    result = package.run_blup(parameters)
    values = result.tables["solutions"].query("group == 'genetic'").solution[:4000]
    assert np.corrcoef(values, pd.read_csv(tmp_path / "truth.txt", sep="\t").y1)[0, 1] > 0.6
    assert not result.summary["warnings"]


def test_simulation_is_seeded_selected_and_true_to_its_parameters(tmp_path):
    options = ["--animals", "6000", "--generations", "4", "--genotyped", "500", "--markers", "1000", "--missing", "0.1"]
    vcest("simulate", "--out", tmp_path / "one", *options)
    vcest("simulate", "--out", tmp_path / "two", *options, "--threads", "1")
    assert contents(tmp_path / "one") == contents(tmp_path / "two")
    parameters, truth = (
        package.load_parameters(tmp_path / "one" / "params.yaml"),
        pd.read_csv(tmp_path / "one" / "truth.txt", sep="\t"),
    )
    fit = package.run_reml(parameters)
    variances, values = (
        fit.tables["variances"],
        fit.tables["solutions"].query("group == 'genetic' and trait == 'y1'").solution,
    )
    assert (np.abs(variances.estimate - [30, 22.5, 67.5, 70, 21, 157.5]) < 3 * variances.se).all()
    assert truth.y1[4500:].mean() > truth.y1[:1500].mean() + 5 and np.corrcoef(values, truth.y1)[0, 1] > 0.7
    assert not fit.summary["warnings"]
    vcest("simulate", "--out", tmp_path / "text", *options, "--genotype-format", "blupf90")
    binary, text = (
        package.run_make_g(package.load_parameters(tmp_path / name / "params.yaml")) for name in ("one", "text")
    )
    assert np.array_equal(binary.matrices["G"].values, text.matrices["G"].values)


@pytest.mark.parametrize(
    ("scheme", "term", "trait", "truth"),
    [("beef", "animal", "ww", "ww"), ("dairy", "animal:dim[0]", "milk", "milk_0"), ("pig", "animal", "gain", "gain")],
)
def test_livestock_run_as_they_are_and_rank_their_animals(tmp_path, scheme, term, trait, truth):
    vcest(
        "simulate",
        "--out",
        tmp_path,
        "--scheme",
        scheme,
        *["--animals", "6000", "--genotyped", "400", "--markers", "1000"],
    )
    result = package.run_blup(package.load_parameters(tmp_path / "params.yaml"))
    solutions = result.tables["solutions"].query("group == 'genetic' and term == @term and trait == @trait")
    true = pd.read_csv(tmp_path / "truth.txt", sep="\t", dtype={"animal": str}, index_col="animal")[truth]
    assert result.converged
    assert solutions.set_index("level").solution.corr(true) > 0.6


def test_the_records_name_only_the_parents_that_the_pedigree_has(tmp_path):
    vcest("simulate", "--out", tmp_path, "--scheme", "beef")
    pedigree, records = (
        pd.read_csv(tmp_path / name, sep="\t", dtype=str, index_col="animal")[["sire", "dam"]]
        for name in ("pedigree.txt", "records.txt")
    )
    assert records.equals(pedigree.loc[records.index].replace("G.*", "0", regex=True))
    assert (records == "0").any().all()


def test_livestock_refuse_the_options_of_plain_traits(tmp_path):
    outcome = CliRunner().invoke(cli, ["simulate", "--out", str(tmp_path), "--scheme", "pig", "--heritability", "0.2"])
    assert outcome.exit_code == 2 and "--heritability is for the plain scheme" in outcome.output
