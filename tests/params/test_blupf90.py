"""BLUPF90's parameter files, against the same models in YAML or in dense algebra."""

import numpy as np
import pandas as pd
import pytest
from cases import model_keys
from damage import mutated
from numpy.testing import assert_allclose
from renum import RENUM, application, values
from textbook import marker_design, tabular_a, tuned

from vcest import InputError, load_parameters, run_blup, run_reml, run_renumber
from vcest.commands.convert import run_convert
from vcest.runtime.errors import RunError


def dense_solution(case, z, inverse):
    """The mixed model equations, with herd 1 (code 0) adding nothing."""
    w = np.hstack([np.eye(4)[case.records.herd - 1][:, 1:], z])
    c = w.T @ w / 2
    c[3:, 3:] += inverse
    return np.linalg.solve(c, w.T @ case.records.p / 2), np.sqrt(np.linalg.inv(c).diagonal())


def incidence(case, column):
    return (case.records[column].to_numpy(str)[:, None] == np.array(case.ids)).astype(float)


def in_layout(result):
    return np.loadtxt(result.files["solutions"].decode().splitlines()[1:])


def henderson(parent, shares=(0.5, 0.5)):
    root, variance = np.eye(len(parent), len(parent) + 1), 1 - (parent >= 0) @ np.square(shares)
    np.add.at(root, (np.arange(len(parent))[:, None], parent), -np.array(shares))
    return root[:, :-1].T / variance @ root[:, :-1]


def test_a_renum_file_is_its_yaml_model(case, load):
    fixed = [
        {"class": ["herd", "sex"], "traits": "a"},
        {"class": "herd", "traits": "b"},
        {"covariate": "age", "traits": "b"},
    ]
    random = {
        "g": {"terms": "animal", "relationship": "pedigree", "covariance": [[1, 0], [0, 2]]},
        "pe": {"terms": "animal", "covariance": [[1, 0.1], [0.1, 1]]},
    }
    keys = {"traits": ["a", "b"], "fixed": fixed, "random": random, "residual": [[1, 0.2], [0.2, 1]]}
    ours, theirs = run_blup(case.parameters(keys, "pedigree.rounded=true")), run_blup(load(RENUM))
    assert_allclose(values(theirs, "3"), values(ours, "g"), atol=1e-10)
    assert_allclose(values(theirs, "4"), values(ours, "pe"), atol=1e-10)
    original = pd.DataFrame(
        [line.split() for line in theirs.files["solutions.orig"].decode().splitlines()[1:]]
    ).set_index([1, 0, 3])[4]
    assert_allclose(original[values(theirs, "3").index].astype(float), values(theirs, "3"), atol=1e-8)
    assert theirs.files["solutions"].startswith(b"trait/effect level  solution\n   1   1         1    ")
    fit = run_reml(load(RENUM + "OPTION se_covar_function h2 G_3_3_1_1/(G_3_3_1_1+G_4_4_1_1+R_1_1)", "reml.restarts=0"))
    assert fit.tables["variances"].estimate[1] == 0
    assert fit.tables["derived"].estimate.iloc[-1] == pytest.approx(fit.tables["derived"].estimate[0])


@pytest.mark.parametrize(("kind", "shares"), [("add_animal", (0.5, 0.5)), ("add_sire", (0.5, 0.25))])
def test_pedigree_types_and_standard_errors(case, load, kind, shares):
    found = in_layout(
        run_blup(load(application(["2 3 cross", "3 52 cross"], [(2, kind, "coded.ped", 0.5)], "OPTION sol se")))
    )
    solution, errors = dense_solution(case, incidence(case, "animal"), henderson(case.parent, shares) / 0.5)
    assert_allclose(found[:53, 3:], np.column_stack([solution, errors]), atol=1e-8)
    assert found[53:, 2:4].tolist() == [[51, 0], [52, 0]]


@pytest.mark.parametrize("route", ["blup.engine=sparse", "blup.engine=dense", "blup={solver: pcg, tolerance: 1e-8}"])
def test_an_effect_with_no_levels_shares_the_next_ones_equations(case, load, route):
    found = in_layout(
        run_blup(
            load(application(["2 3 cross", "4 0 cross", "3 50 cross"], [(2, "add_animal", "coded.ped", 0.5)]), route)
        )
    )
    assert_allclose(
        found[:, 3],
        dense_solution(case, incidence(case, "animal") + incidence(case, "dam"), henderson(case.parent) / 0.5)[0],
        atol=1e-7,
    )


@pytest.mark.parametrize(
    "options",
    ["", "no_tunedG_first", "TauOmega 1.2 0.7", "GammaDelta 0.02 0.01\nOPTION AlphaBeta 0.9 0.05\nOPTION tunedG 0"],
)
def test_genomic_options(case, load, options):
    lines = "OPTION SNP_file snp\nOPTION no_quality_control\n" + (options and f"OPTION {options}")
    found = in_layout(
        run_blup(load(application(["2 3 cross", "3 50 cross"], [(2, "add_animal", "coded.ped", 0.5)], lines)))
    )
    chosen, z, inverse = np.ix_(case.genotyped, case.genotyped), marker_design(case.dosage), henderson(case.parent)
    g, a22 = z @ z.T, tabular_a(case.parent)[chosen]
    g = {"no_": tuned(0.95 * g + 0.05 * a22, a22, blend=0), "Gam": 0.9 * g + 0.05 * a22 + 0.02 * np.eye(20) + 0.01}.get(
        options[:3], tuned(g, a22)
    )
    tau, omega = (1.2, 0.7) if "Tau" in options else (1, 1)
    inverse[chosen] += tau * np.linalg.inv(g) - omega * np.linalg.inv(a22)
    assert_allclose(found[:, 3], dense_solution(case, incidence(case, "animal"), inverse / 0.5)[0], atol=1e-7)


def test_a_renum_file_matches_genotypes_and_core_by_original_id(case, load):
    ids = [case.ids[i] for i in case.genotyped]
    strings = [line.split()[1] for line in (case.folder / "snp").read_text().splitlines()]
    (case.folder / "snp").write_text("".join(f"{name} {calls}\n" for name, calls in zip(ids, strings)))
    stale = (f"{ids[n - 1]} {name} {int(n < 8)}\n" for n, name in enumerate(ids))
    (case.folder / "snp_XrefID").write_text("".join(stale))
    (case.folder / "core.txt").write_text("\n".join(ids[:8]))
    keyword = RENUM.replace("PED_DEPTH", "SNP_FILE\nsnp\nPED_DEPTH") + "OPTION no_quality_control\n"
    expected = values(run_blup(load(keyword, "genotypes.apy=core.txt")), "3")
    for option in ("", "OPTION SNP_file snp\n", "OPTION SNP_file snp snp_XrefID\n"):
        result = run_blup(load(keyword + option + "OPTION apy 1 3 core.eq.1"))
        assert_allclose(values(result, "3"), expected, atol=1e-8)


def test_the_map_and_the_sex_chromosomes(case, load):
    (case.folder / "map").write_text("SNP_ID CHR POS\n")
    text = RENUM + "OPTION SNP_file snp\nOPTION sex_chr 30\nOPTION map_file "
    genotypes = load(text + "map").genotypes
    assert (genotypes.map, genotypes.sex_chromosomes) == (case.folder / "map", ("30+",))
    assert load(text + "nowhere").genotypes.map is None


@pytest.mark.parametrize(("option", "candidates"), [("", {"5", "6"}), ("OPTION remove_all_missing", set())])
def test_candidates_whose_records_are_all_missing_get_breeding_values(case, load, option, candidates):
    (case.folder / "data.txt").write_text("1 1 12\n2 1 7\n3 1 11\n4 1 15\n5 1 0\n6 1 0\n")
    (case.folder / "ped.txt").write_text("1 0 0\n2 0 0\n3 1 2\n4 1 0\n5 3 4\n7 3 4\n")
    head = "DATAFILE\ndata.txt\nTRAITS\n3\nRESIDUAL_VARIANCE\n2\nEFFECT\n2 cross alpha\n"
    text = head + "EFFECT\n1 cross alpha\nRANDOM\nanimal\nFILE\nped.txt\n(CO)VARIANCES\n1\n" + option
    ebv = values(run_blup(load(text)), "2")["2", "1"]
    assert set(ebv.index) == {"1", "2", "3", "4"} | candidates
    if candidates:
        assert ebv["5"] == pytest.approx((ebv["3"] + ebv["4"]) / 2)
        assert ebv["6"] == 0


def test_maternal_effects_take_the_dam_from_the_pedigree(case, load):
    text = RENUM.replace(" pe\n", " mpe mat\n").partition("(CO)")[0]
    result = run_blup(load(text, "allow=variances_not_given"))
    table, orphan = result.tables["solutions"], case.records.query("dam == '0'").dropna(subset="a").animal.iloc[0]
    assert table.groupby("group", observed=True).term.unique().map(list).to_dict() == {
        "fixed": ["1", "2"],
        "3": ["3", "4"],
        "5": ["5"],
    }
    assert values(result, "3")["4", "1", f"dam_of_{orphan}"] != 0
    assert set(case.records.dropna(subset="a").dam) - {"0"} < set(values(result, "5")["5", "1"].index)


@pytest.mark.parametrize(
    ("lines", "groups"), [("UPG_TYPE\nyob\n1991 1993", 3), ("UPG_TYPE\ngroup_unisex", 3), ("UPG_TYPE\ngroup_sex", 7)]
)
def test_groups_from_the_pedigrees_columns(load, lines, groups):
    result = run_renumber(load(RENUM.replace("PED_DEPTH\n 0", f"FILE_POS\n1 2 3 0 5 4 5\nPED_DEPTH\n1\n{lines}")))
    assert result.summary["groups"] == groups and result.tables["pedigree"][["sire", "dam"]].notna().all(axis=None)


@pytest.mark.parametrize(
    "name", ["one_trait", "unequal", "regression", "groups", "random_groups", "apy", "maternal", "no_inbreeding"]
)
def test_renumbered_files_give_the_same_breeding_values(case, name, monkeypatch):
    parameters = case.parameters(model_keys(name, case), "pedigree.rounded=true")
    written = run_renumber(parameters, matrix_format="blupf90").write(case.folder / "out")
    assert {"renf90.par", "renf90.dat", "renf90.tables"} < set(written)
    monkeypatch.chdir(case.folder / "out")
    ours, theirs = (
        run_blup(parameters).tables["solutions"],
        run_blup(load_parameters("renf90.par", ["genotypes.a22_inbreeding=false"] * ("renf90.snp" in written))).tables[
            "solutions"
        ],
    )
    ours, theirs = (table.solution[(table.group != "fixed") & (table.solution != 0)] for table in (ours, theirs))
    assert_allclose(np.sort(theirs), np.sort(ours), atol=1e-7)


def test_convert_gives_the_same_results(case, load):
    for text in (
        RENUM,
        application(
            ["2 3 cross", "4 0 cross", "3 50 cross"], [(3, "add_animal", "coded.ped", 0.5)], "OPTION SNP_file snp"
        ),
    ):
        parameters = load(text)
        run_convert(parameters).write(parameters.results)
        converted = parameters.results / "params.yaml"
        assert converted.read_text().count("\n# ") > 5 and str(case.folder) not in converted.read_text()
        assert run_blup(load_parameters(converted)).files == run_blup(parameters).files


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 0 2\n", " 0 2\nOPTION hetres_pos 3\n", "line 30: OPTION hetres_pos is supported for one trait"),
        (" 0 2\n", " 0 2\nOPTION whichG 3\n", "OPTION whichG 3 is not supported"),
        (" 0 2\n", " 0\n", "expected a full 2 by 2 matrix, but found 3"),
        ("RANDOM\n", "RANDON\n", "line 19: expected a keyword, but found 'RANDON'. Did you mean 'RANDOM'"),
        (" animal", " dam", "line 20: RANDOM dam is not supported"),
        ("1d0", "1x0", "line 12: '1x0' is not a number"),
        ("0 5 cov", "0 8 cov", "no column '8'. Its rows have 7 columns"),
        ("WEIGHT(S)\n", "WEIGHT(S)\n3 5 3", "one for each of the 2 traits"),
    ],
)
def test_refusals(load, old, new, message):
    with pytest.raises(InputError, match=message):
        run_blup(load(RENUM.replace(old, new)))


def test_options_for_speed_are_noted_and_those_for_output_warned_of(load, caplog):
    caplog.set_level("INFO", "vcest")
    result = run_blup(load(RENUM + "OPTION use_yams\nOPTION saveG"))
    assert "they do not change the results: use_yams" in caplog.text
    assert "their files are not written: saveG" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    "text",
    [
        RENUM,
        application(
            ["2 3 cross", "4 0 cross", "3 50 cross"], [(3, "add_animal", "coded.ped", 0.5)], "OPTION SNP_file snp"
        ),
    ],
    ids=["renum", "application"],
)
def test_a_damaged_file_ends_in_a_result_or_a_refusal(case, load, text):
    outcomes = set()
    for seed in range(250):
        (case.folder / "model.par").write_bytes(mutated(text.encode(), np.random.default_rng(seed)))
        try:
            outcomes.add(run_blup(load_parameters(case.folder / "model.par")).converged)
        except RunError as error:
            outcomes.add(error.exit_code)
    assert outcomes == {True, 2}


def test_a_file_in_both_the_working_directory_and_the_parameters_folder_draws_a_warning(case, load, monkeypatch):
    elsewhere = case.folder / "elsewhere"
    elsewhere.mkdir()
    data = load(RENUM).data.file
    (elsewhere / data.name).write_bytes(data.read_bytes())
    monkeypatch.chdir(elsewhere)
    assert f"{data.name} is taken from the working directory" in str(run_blup(load(RENUM)).summary["warnings"])
