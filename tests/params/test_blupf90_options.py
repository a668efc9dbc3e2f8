"""BLUPF90's options and conventions, and the files that its users' scripts read."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import ROOT, model_keys
from numpy.testing import assert_allclose
from probit import categorise
from renum import RENUM, application, values
from textbook import keyed, marker_design, tabular_a, tuned, tuning

from vcest import InputError, load_parameters, run_blup, run_evaluate, run_gibbs, run_gwas, run_make_g, run_renumber
from vcest.io.matrices.reading import read_matrix

PUBLIC = sorted((ROOT.parent / "shared" / "blupf90_public").glob("*.par"))
GENOMIC = "OPTION SNP_file snp\nOPTION no_quality_control\n"


def animal_model(options="", kind="add_animal", file="coded.ped"):
    return application(["2 3 cross", "3 50 cross"], [(2, kind, file, 0.5)], options)


def columns(result, name, skip=0):
    return np.loadtxt(io.BytesIO(result.files[name]), skiprows=skip)


def write_binary(path, matrix, piece=None):
    """As Fortran writes it, with the matrix's record in pieces of so many bytes."""
    head = b"GINVERSE  " + np.int32(len(matrix)).tobytes() + bytes(60)
    raw = np.int32(74).tobytes() + head + np.int32(74).tobytes()
    body = matrix.tobytes()
    for start in range(0, len(body), piece or len(body)):
        part = body[start : start + (piece or len(body))]
        before = len(part) if start + len(part) == len(body) else -len(part)
        raw += np.int32(before).tobytes() + part + np.int32(-len(part) if start else len(part)).tobytes()
    path.write_bytes(raw)


@pytest.mark.skipif(not PUBLIC, reason="the public files are absent")
def test_the_public_files_are_all_taken():
    assert all(load_parameters(path).blupf90.layout for path in PUBLIC)


def test_all_problems_are_reported_at_once(load):
    text = RENUM.replace("0 5 cov", "0 5 slope").replace(" pe\n", " pe lit\n") + "OPTION hwe\nOPTION minfreq\n"
    with pytest.raises(InputError) as refusal:
        load(text)
    lines = str(refusal.value).splitlines()
    assert lines[0].endswith("has 4 problems:")
    for line, culprit in zip(
        lines[1:], ("'slope' is none", "OPTIONAL lit", "line 33: OPTION hwe", "line 34: OPTION minfreq")
    ):
        assert culprit in line


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("OPTION fact_one file", "Did you mean 'fact_once'?"),
        ("OPTION conv crit 1e-9", "Did you mean 'conv_crit'?"),
        ("OPTION tunedg 0", "Did you mean 'tunedG'?"),
        ("Option minfreq 0.1", "Write OPTION in capitals"),
    ],
)
def test_a_misspelt_option_that_would_change_nothing_draws_a_warning(load, line, said):
    parameters = load(RENUM + line)
    assert said in "".join(parameters.warnings) and parameters.written == load(RENUM).written


def test_other_spellings(load):
    changes = {"RESIDUAL_VARIANCE": "RESIDUAL VARIANCE", "WEIGHT(S)": "WEIGHTS", "(CO)VARIANCES": "COVARIANCE"}
    changes |= {"0 5 cov": "0 5 covariable numer age", "1 1 cross alpha": "1 1 Cross Alpha", "PED_DEPTH": "PED DEPTH"}
    text = RENUM
    for old, new in changes.items():
        text = text.replace(old, new)
    assert load(text).written == load(RENUM).written


def test_options_become_their_keys(load):
    options = "cat 3 0\nOPTION seed 5 6\nOPTION prior 3 4 -1 5\nOPTION random_upg 4\nOPTION excludeCHR 29 30"
    text = RENUM.replace(" 1 .2\n", " 4 .2\n").replace("WEIGHT(S)\n", "WEIGHT(S)\n0 5")
    text = text.replace("PED_DEPTH", "SNP_FILE\nsnp\nUPG_TYPE\nin_pedigree\nPED_DEPTH")
    parameters = load(f"{text}OPTION {options}\nOPTION missingAIPL\nOPTION fixed_var mean")
    assert parameters.non_normal["1"].levels == ("1", "2", "3") and list(parameters.non_normal) == ["1"]
    assert_allclose(parameters.residual.covariance, [[1, 0.1], [0.1, 1]])
    assert_allclose(parameters.random["3"].prior.scale, [[1, 0], [0, 8]])
    assert (parameters.gibbs.seed, parameters.gibbs.hold_variances, parameters.data.weight) == (11, True, {"2": "5"})
    assert (parameters.pedigree.groups.random, parameters.pedigree.groups.single_step) == (0.25, "a")
    assert (parameters.genotypes.exclude_chromosomes, parameters.genotypes.missing) == (("29", "30"), ("3", "4"))
    assert not load(animal_model("OPTION constant_var 2 1 1")).random["2"].estimate
    with pytest.raises(InputError, match="constant_var is supported for whole matrices only"):
        load(RENUM + "OPTION constant_var 3 1 1")


def test_residual_variances_without_an_intercept(case, load):
    data = np.loadtxt(case.folder / "coded.txt")
    indicators = np.eye(3)[np.arange(len(data)) % 3]
    weights = 2 / np.exp(indicators @ [0.2, 0.7, -0.4])
    np.savetxt(case.folder / "coded.txt", np.column_stack([data, indicators, weights]), "%.17g")
    found = run_blup(load(animal_model("OPTION hetres_pos 5 6 7\nOPTION hetres_pol 0.2 0.7 -0.4")))
    assert_allclose(values(found, "2"), values(run_blup(load(animal_model(), "data.weight=8")), "2"), atol=1e-10)
    with pytest.raises(InputError, match="Put an intercept first"):
        load(animal_model("OPTION hetres_pos 5 6\nOPTION hetres_pol 0.2 0.7"))


def test_the_first_line_holds_and_a_parent_above_the_levels_is_unknown(case, load):
    expected = values(run_blup(load(animal_model())), "2")
    text = (case.folder / "coded.ped").read_text()
    (case.folder / "coded.ped").write_text(text.replace("1 0 0\n", "1 77 0\n", 1) + "20 1 2\n")
    result = run_blup(load(animal_model()))
    assert_allclose(values(result, "2"), expected, atol=1e-12)
    assert "20 on line 51 after line 20" in result.summary["warnings"][0]
    assert "taken as unknown: 77" in result.summary["warnings"][1]


def test_quality_control_in_the_order_of_pregs(case, load):
    """Frequencies come before the removal, the removed animal counts in the tuning, and a fixed marker may stay."""
    dosage = case.dosage.copy()
    dosage[0, :30] = np.nan
    dosage[:, 39] = 2
    digits = ("".join(str(int(x)) for x in np.nan_to_num(row, nan=4)) for row in dosage)
    (case.folder / "snp").write_text("".join(f"x{n:02d} {row}\n" for n, row in enumerate(digits)))
    options = "SNP_file snp\nOPTION missingAIPL\nOPTION minfreq 0\nOPTION callrate 0\nOPTION monomorphic 0"
    result = run_make_g(
        load(animal_model(f"OPTION {options}\nOPTION verify_parentage 0"), "pedigree.inbreeding=true"), ["Gblend"]
    )
    z = marker_design(dosage)[1:]
    a22 = tabular_a(case.parent)[np.ix_(case.genotyped[1:], case.genotyped[1:])]
    g, with_removed = (np.pad(matrix, (0, 1)) + np.diag(np.arange(20) == 19) for matrix in (z @ z.T, a22))
    shift, slope = tuning(g, with_removed, "means")
    assert result.summary["markers"] == 40
    assert_allclose(result.matrices["Gblend"].values, 0.95 * (shift + slope * z @ z.T) + 0.05 * a22, atol=1e-6)


def test_chromosomes_are_excluded(case):
    keys = model_keys("complete_genomic", case)
    result = run_make_g(case.parameters(keys, "genotypes.exclude_chromosomes=[2]"))
    z = marker_design(case.dosage[:, :20])
    assert_allclose(result.matrices["G"].values, z @ z.T, atol=1e-6)
    assert (result.tables["genotype_qc"]["check"] == "chromosome").sum() == 20


@pytest.mark.parametrize("name", ["G", "Gi", "GimA22i"])
def test_saved_matrices_give_the_solutions_of_their_markers(case, load, name):
    z = marker_design(case.dosage)
    a22 = tabular_a(case.parent)[np.ix_(case.genotyped, case.genotyped)]
    g = tuned(z @ z.T, a22)
    matrix = {"G": g, "Gi": np.linalg.inv(g), "GimA22i": np.linalg.inv(g) - np.linalg.inv(a22)}[name]
    write_binary(case.folder / name, matrix, piece=1000)
    option = {"G": "readG", "Gi": "readGInverse", "GimA22i": "readGimA22i"}[name]
    expected = values(run_blup(load(animal_model(GENOMIC))), "2")
    assert_allclose(values(run_blup(load(animal_model(f"{GENOMIC}OPTION {option}"))), "2"), expected, atol=1e-6)


def test_a_binary_matrix_that_is_cut_short_is_refused(tmp_path):
    write_binary(tmp_path / "Gi", np.eye(5))
    assert read_matrix(tmp_path / "Gi").ids.to_pylist() == list("12345")
    (tmp_path / "Gi").write_bytes((tmp_path / "Gi").read_bytes()[:-20])
    with pytest.raises(InputError, match="does not hold the whole square"):
        read_matrix(tmp_path / "Gi")


def test_residuals_accuracies_and_level_numbers(case, load):
    overrides = ("reliability.denominator=pedigree", "allow=variances_not_given")
    result = run_evaluate(load(RENUM + "OPTION residual\nOPTION store_accuracy 3\nOPTION method VCE", *overrides))
    fitted, residuals = np.hsplit(columns(result, "yhat_residual"), 2)
    assert_allclose(fitted + residuals, case.records[["a", "b"]].fillna(0), atol=1e-9)
    assert 0 < np.abs(residuals).mean() < 1

    lines = [line.split() for line in result.files["renadd03.ped"].decode().splitlines()]
    original = {float(line[0]): line[9] for line in lines}
    accuracies = columns(result, "acc_bf90", skip=1)
    rows = [("3", "3", str(int(trait)), original[code]) for trait, code in accuracies[:, [0, 2]]]
    assert_allclose(accuracies[:, 3], keyed(result.tables["solutions"]).solution[rows], atol=1e-8)
    assert_allclose(accuracies[:, 4], keyed(result.tables["reliabilities"]).reliability[rows], atol=1e-7)
    warnings = " ".join(result.summary["warnings"])
    assert "Join it only to the renadd03.ped" in warnings and "only starting values" in warnings


def test_the_files_of_postgs(load):
    parameters = load(animal_model(GENOMIC + "OPTION snp_p_value"), "gwas.plot=false")
    solved = run_blup(parameters)
    tested = run_gwas(parameters)
    snp_sol = columns(tested, "snp_sol")
    assert_allclose(snp_sol[:, :8], columns(solved, "snp_sol")[:, :8], atol=1e-8)
    assert snp_sol[:, :3].tolist() == [[1, 2, marker] for marker in range(1, 41)]
    assert_allclose(snp_sol[:, 5], solved.tables["markers"].effect, atol=1e-8)
    associations = tested.tables["associations"]
    assert_allclose(snp_sol[:, 5] ** 2, snp_sol[:, 8] * associations.chi2.fillna(0), atol=1e-12)
    assert_allclose(columns(tested, "chrsnp_pval")[:, 2], -np.log10(associations.p_value.fillna(1)))


def test_the_files_of_the_gibbs_samplers(load):
    result = run_gibbs(load(RENUM + "OPTION solution mean", "gibbs={chains: 2, iterations: 40, thin: 2, ess: 0}"))
    lines = result.files["gibbs_samples"].decode().splitlines()
    heads = [[int(word) for word in line.split()] for line in lines[:9]]
    assert heads[:4] == [[-1, 8, 4], [1, 3, 3, 1, 1], [2, 3, 3, 2, 2], [3, 4, 4, 1, 1]] and heads[7] == [7, 0, 0, 1, 2]
    samples = np.array(" ".join(lines[9:]).split(), float).reshape(-1, 10)
    assert_allclose(samples[:, 2:].mean(0), result.tables["variances"].estimate.drop(1), rtol=1e-5)
    final = pd.DataFrame(columns(result, "final_solutions", skip=1))
    genetic = result.tables["solutions"].query("term == '3'")
    assert_allclose(final[final[1] == 3].sort_values([0, 2])[[3, 4]], genetic[["solution", "se"]], atol=1e-7)


def test_a_singular_matrix_is_not_exported_as_it_is(case):
    result = run_renumber(case.parameters(model_keys("complete_genomic", case)), matrix_format="blupf90")
    result.write(case.folder / "out")
    z = marker_design(case.dosage)
    g = z @ z.T
    exported = read_matrix(next((case.folder / "out").glob("renmat*"))).dense()
    assert_allclose(np.linalg.eigvalsh(exported), np.linalg.eigvalsh(g) + 0.001 * g.diagonal().mean(), atol=1e-6)
    assert any("is singular, and BLUPF90 would invert it" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("feature", ["categories", "weights", "log_linear"])
def test_later_features_are_exported_too(case, feature, monkeypatch):
    keys = model_keys("one_trait" if feature == "log_linear" else "complete_groups", case)
    if feature == "categories":
        keys = categorise(case, keys, p=[0.3, 0.7])
    elif feature == "weights":
        keys["data"] = {"file": "records.csv", "weight": {"q": "w"}}
    else:
        keys["residual"] |= {"log_linear": "age", "log_variance": 0.5}
    parameters = case.parameters(keys, "pedigree.rounded=true")
    run_renumber(parameters, matrix_format="blupf90").write(case.folder / "out")
    monkeypatch.chdir(case.folder / "out")
    tables = (run_blup(one).tables["solutions"] for one in (parameters, load_parameters("renf90.par")))
    ours, theirs = (table.solution[(table.group != "fixed") & (table.solution != 0)] for table in tables)
    assert_allclose(np.sort(theirs), np.sort(ours), atol=1e-6)


@pytest.mark.parametrize(
    ("position", "column"), [(3, "5"), (4, "9"), (5, "3"), (6, "5"), (7, "4"), (9, "dam"), (10, "2")]
)
def test_positions_count_the_columns_of_the_renumbered_data(load, position, column):
    changes = {"OUTPUT\n": "OUTPUT\n2", "0 5 cov\n": "0 5 cov\nNESTED\n0 4 alpha\n", " pe\n": " mpe\n"}
    changes["PED_DEPTH"] = "RANDOM_REGRESSION\ndata\nRR_POSITION\n5\nPED_DEPTH"
    text = RENUM[: RENUM.index("(CO)VARIANCES")]
    for old, new in changes.items():
        text = text.replace(old, new)
    assert load(f"{text}OPTION hetres_int {position} 2").residual.by == column
