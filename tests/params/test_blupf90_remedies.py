"""Each refusal of a BLUPF90 file, and then the remedy that it names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from renum import RENUM, application, values
from textbook import marker_design, tabular_a, tuned

from vcest import InputError, load_parameters, run_blup, run_check, run_gwas, run_reml
from vcest.commands.convert import run_convert

ANIMAL = application(["2 3 cross", "3 50 cross"], [(2, "add_animal", "coded.ped", 0.5)])
GENOMIC = ANIMAL + "OPTION SNP_file snp\nOPTION no_quality_control\n"
WITHOUT_PE = RENUM[: RENUM.index("(CO)VARIANCES_PE")]


def options(text):
    return "".join(f"OPTION {option}\n" for option in text.split("; ") if option)


@pytest.fixture
def g(case, load):
    """G as the options give it. It is saved with the other matrices, and so are a map, classes and a core."""
    z = marker_design(case.dosage)
    a22 = tabular_a(case.parent)[np.ix_(case.genotyped, case.genotyped)]
    g = tuned(z @ z.T, a22)
    rows, columns = np.tril_indices(len(g))
    for name, matrix in {"G": g, "Gi": np.linalg.inv(g), "GimA22i": np.linalg.inv(g) - np.linalg.inv(a22)}.items():
        np.savetxt(case.folder / name, np.column_stack([rows + 1, columns + 1, matrix[rows, columns]]), "%d %d %.12g")
    markers = "".join(f"m{number} {1 + number // 20} {number + 1}\n" for number in range(40))
    (case.folder / "map").write_text("SNP_ID CHR POS\n" + markers)
    (case.folder / "core").write_text("".join(f"{i + 1} x {int(n < 8)}\n" for n, i in enumerate(case.genotyped)))
    data = np.loadtxt(case.folder / "coded.txt")
    group = np.arange(len(data)) % 2
    np.savetxt(case.folder / "coded.txt", np.column_stack([data, group + 1, np.where(group, 2 / 8, 2 / 0.5)]), "%.17g")
    (case.folder / "classes").write_text("0.5\n8d0  # the second\n")
    (case.folder / "words").write_text("class one 0.5\nclass two 8\n")
    return g


@pytest.mark.parametrize(
    ("wrong", "message", "remedy"),
    [
        ("mising -999", "Did you mean 'missing'", "missing -999"),
        ("tunedg 0", "OPTION tunedG would change the results", ""),
        ("hwe", "Remove it to run without", ""),
        ("minfreq", "needs 1 value", "minfreq 0.1"),
        ("whichG 3", "Choose from 1, 2", "whichG 2"),
        ("acctype 3", r"Choose from 1\.0, 0\.5 and 2\.0", "acctype 0.5"),
        ("map_file map; includeCHR 1", "list the other chromosomes with excludeCHR", "map_file map; excludeCHR 2"),
        ("readGmA22", "give G with readG", "readG"),
        ("readA22", "with readGimA22i", "readGimA22i"),
        ("readA22Inverse", "with readGimA22i", "readGimA22i"),
        ("omit_ainv", "'OPTION TauOmega 1 0'", "omit_ainv; TauOmega 1 0"),
        ("omit_ainv; TauOmega 1 0; readGimA22i", "Give G or its inverse", "omit_ainv; TauOmega 1 0; readGInverse"),
        ("apy 1 3 proven.le.4", r"Use 'apy 1 3 core\.eq\.1'", "apy 1 3 core.eq.1; SNP_file snp core"),
        (
            "apy 1 3 core.eq.1; SNP_file snp no",
            "Give that with OPTION SNP_file",
            "apy 1 3 core.eq.1; SNP_file snp core",
        ),
        ("thrStopCorAG 0.999", "min_correlation is OPTION thrStopCorAG", "thrStopCorAG 0.1"),
        ("snp_p_value; readG; AlphaBeta .5 .5", "such as AlphaBeta", "snp_p_value; readG; AlphaBeta .95 .05"),
        ("snp_p_value; readGInverse; tunedG 0", "remove the option that reads it", "snp_p_value; tunedG 0"),
        ("hetres_pos 5", "needs OPTION hetres_pol", "hetres_pos 5; hetres_pol 0.5 0.1"),
        ("hetres_pos 5; hetres_pol 0.1", "Put an intercept first", "hetres_pos 5; hetres_pol 0.5 0.1"),
        ("hetres_pol 0.5 0.1", "no effect without OPTION hetres_pos", "hetres_pos 5; hetres_pol 0.5 0.1"),
        ("hetres_var classes", "no effect without OPTION hetres_int", "hetres_int 5 2; hetres_var classes"),
        ("hetres_int 5 2", "with OPTION hetres_var", "hetres_int 5 2; hetres_var classes"),
        ("hetres_int 5 2; hetres_var clases", "Check its name", "hetres_int 5 2; hetres_var classes"),
        ("hetres_int 5 2; hetres_var words", "Remove any other text", "hetres_int 5 2; hetres_var classes"),
        ("hetres_int 5 3; hetres_var classes", "has 2 numbers.*need 3", "hetres_int 5 2; hetres_var classes"),
        ("prior 1 4", "-1 is the residual", "prior -1 4"),
    ],
)
def test_options(load, g, wrong, message, remedy):
    with pytest.raises(InputError, match=message):
        run_blup(load(GENOMIC + options(wrong)))
    assert run_blup(load(GENOMIC + options(remedy))).converged


@pytest.mark.parametrize(
    ("old", "wrong", "message", "remedy"),
    [
        ("3 cross alpha\n", "3 cross alpha\nNESTED\n4 4 alpha\n", "needs a cov effect", "3 cross alpha\n"),
        ("0 5 cov\n", "0 5 cross alpha\nNESTED\n0 4 alpha\n", "Correct the effect", "0 5 cov\nNESTED\n0 4 alpha\n"),
        ("0 5 cov\n", "0 5 cov\nRR_POSITION\n5\n", "needs a cross effect", "0 5 cov\n"),
        ("0 5 cov\n", "0 5 cov\nSNP_FILE\nsnp\n", "needs RANDOM animal", "0 5 cov\n"),
        (" 9 3 cross", " 9 cross", "with 0 where a trait lacks the effect", " 9 0 cross"),
        (" pe\n", "\n", "Name that under OPTIONAL", " pe\n"),
        ("DATAFILE", "Option missing 99\nDATAFILE", "Write OPTION in capitals", "OPTION missing 0\nDATAFILE"),
        ("PED_D", "INBREEDING\nself\nPED_D", "Choose from pedigree, no-inbreeding", "INBREEDING\nno-inbreeding\nPED_D"),
        ("PED_D", "UPG_TYPE\ngroup\nPED_D", "item 6 of FILE_POS", "FILE_POS\n1 2 3 0 0 4\nUPG_TYPE\ngroup\nPED_D"),
    ],
)
def test_keywords(load, old, wrong, message, remedy):
    with pytest.raises(InputError, match=message):
        run_blup(load(RENUM.replace(old, wrong)))
    assert run_blup(load(RENUM.replace(old, remedy))).converged


def test_a_column_that_is_passed_can_have_the_residual_classes(load):
    text = RENUM + "OPTION hetres_int 7 2"
    with pytest.raises(InputError, match="Pass the column with FIELDS_PASSED TO OUTPUT"):
        load(text)
    assert run_check(load(text.replace("OUTPUT\n", "OUTPUT\n4"))).converged


def test_a_pedigree_under_a_diagonal_effect_is_refused_if_no_other_effect_has_one(load):
    text = WITHOUT_PE.replace("OPTIONAL\n pe\n", "").replace(" animal", " diagonal")
    with pytest.raises(InputError, match="line 22: FILE has no effect, since it needs RANDOM animal"):
        run_blup(load(text))
    assert run_blup(load(text, "allow=ignored_options")).converged


@pytest.mark.parametrize("saved", [True, False], ids=["from BLUPF90", "never written"])
def test_postgs_reads_the_inverse_beside_the_markers(case, load, g, saved):
    if not saved:
        (case.folder / "Gi").unlink()
    plain, usual = (
        run_gwas(load(GENOMIC + options(text), "gwas.plot=false")) for text in ("", "readGInverse; snp_p_value")
    )
    assert_allclose(usual.tables["associations"].chi2, plain.tables["associations"].chi2)
    assert any("Gi is not there" in warning for warning in usual.summary["warnings"]) != saved


def test_gwas_names_the_option_that_keeps_it_from_the_markers(load, g):
    with pytest.raises(InputError, match=r"SNP_file, whose markers are not used if OPTION .* readGimA22i is there"):
        run_gwas(load(GENOMIC + options("readGimA22i")))


def test_hetres_var_has_the_variances_of_the_classes(load, g):
    found = run_blup(load(ANIMAL + options("hetres_int 5 2; hetres_var classes")))
    assert_allclose(values(found, "2"), values(run_blup(load(ANIMAL, "data.weight=6")), "2"), atol=1e-10)


def test_a_default_variance_is_only_a_start(case, load):
    with pytest.raises(InputError, match=r"line 20: this effect has no \(CO\)VARIANCES_PE.*pass --variances"):
        run_blup(load(WITHOUT_PE))
    assert run_check(load(WITHOUT_PE)).converged
    assert run_reml(load(WITHOUT_PE, "reml.max_iterations=1", "reml.restarts=0")).summary["iterations"] == 1
    expected = values(run_blup(load(RENUM)), "4")
    for override in ("allow=variances_not_given", "random.4.covariance=[[1, 0.1], [0.1, 1]]"):
        assert_allclose(values(run_blup(load(WITHOUT_PE, override)), "4"), expected)


def test_convert_names_what_it_leaves_out(case, load):
    parameters = load(WITHOUT_PE + "OPTION mising 99")
    run_convert(parameters).write(parameters.results)
    converted = parameters.results / "params.yaml"
    assert "# model.par, line 30: OPTION mising is not known" in converted.read_text()
    groups = load_parameters(converted).random
    assert groups["3"].covariance and not groups["4"].covariance
