"""The HTML report."""

import os
import re
import shutil
import subprocess

import pandas as pd
import pytest
from cases import model_keys
from dated import KEYS, dated_case, genetic

from vcest import InputError, run_blup, run_evaluate, run_reml, run_report, run_scan, run_validate


@pytest.fixture
def case(tmp_path):
    return dated_case(tmp_path)


@pytest.fixture
def page(case):
    trap = "<img src=x onerror=document.title='broken'>$\\bad{$"
    case.records[trap] = case.records.p
    case.records.loc[0, "herd"] = None
    case.save_records()
    parameters = case.parameters(
        KEYS | {"traits": [trap], "validate": {"column": "year", "cut": 2004}, "scan": {"window": 20, "bootstrap": 19}}
    )
    for run in (run_reml, run_evaluate, run_validate, run_scan):
        run(parameters).write(parameters.results)
    run_report(parameters.results).write(parameters.results)
    return parameters.results / "report.html"


def test_the_report_has_every_section_and_keeps_text_as_text(page):
    html = page.read_text()
    titles = [
        "Warnings",
        "Findings",
        "Variance components",
        "Heritabilities and correlations",
        "Tests of the fixed effects",
        "Convergence",
        "Genetic trend",
        "Inbreeding",
        "G against A22",
        "Reliabilities",
    ]
    assert re.findall("<h2>(.*)</h2>", html) == [
        *titles,
        "Top animals",
        "Sizes of the fixed classes",
        "Scan",
        "Validation",
    ]
    assert "&lt;img src=x" in html and "<img src=x" not in html and not re.search(r'(src|href)="(?!data:)', html)
    pd.DataFrame({"changed": [1]}).to_csv(page.with_name("variances.txt"))
    assert b"variances.txt is left out" in run_report(page.parent).files["report.html"]
    with pytest.raises(InputError, match="there are no results here"):
        run_report(page.parent.parent)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_renders_in_a_browser(page, tmp_path):
    """A copy of the page is given a script, which says how the browser has drawn it."""
    script = "onload = () => document.body.dataset.found = [document.title.slice(0, 5), document.images.length, "
    script += (
        "[...document.images].filter(i => i.naturalWidth > 0).length, "
        "document.documentElement.scrollWidth <= innerWidth]"
    )
    (tmp_path / "probe.html").write_text(re.sub("<meta http-equiv.*", f"<script>{script}</script>", page.read_text()))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync"
    )
    command = [
        "chromium",
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    for width in (1200, 500):
        dom = subprocess.run(
            [*command, f"--window-size={width},900", "--dump-dom", (tmp_path / "probe.html").as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
        ).stdout
        assert 'data-found="vcest,7,7,true"' in dom


@pytest.mark.parametrize("name", ["groups", "metafounders"])
def test_base_populations_are_not_among_the_top_animals(case, name):
    parameters = case.parameters(model_keys(name, case))
    result = run_blup(parameters)
    solutions = result.tables["solutions"]
    solutions.loc[solutions.level == "G1", "solution"] = 1e3
    result.write(parameters.results)
    top = run_report(parameters.results).files["report.html"].decode().partition("Top animals")[2]
    best = genetic(result)["a"].drop(["G0", "G1", "G2"]).idxmax()
    assert "<td>G1</td>" not in top and f"<td>{best}</td>" in top


def test_the_best_are_chosen_by_sex_birth_and_reliability(case):
    pedigree = pd.read_csv(case.folder / "pedigree.txt", sep=" ")
    number = pedigree.animal.map(case.ids.index)
    pedigree.assign(birth=2000 + number // 40, sex=number % 2 + 1).to_csv(case.folder / "pedigree.txt", index=False)
    parameters = case.parameters(KEYS)
    run_blup(parameters).write(parameters.results)
    with pytest.raises(InputError, match="no animal's birth to choose by"):
        run_report(parameters.results, born=(2001, 2002))
    result = run_evaluate(parameters)
    result.write(parameters.results)
    html = run_report(parameters.results, 3, "F", (2001, 2002), 0.5).files["report.html"].decode()
    eligible = result.tables["animals"].query("sex == 'F' and 2001 <= birth <= 2002 and p_reliability >= 0.5")
    assert re.findall(r"<td>(A\d+)</td>", html) == eligible.nlargest(3, "p_value").id.tolist()
    assert "animal p, males" in run_report(parameters.results).files["report.html"].decode()


def test_curves_residuals_and_the_matrix_of_a_run_at_given_variances(case):
    keys = model_keys("regression", case) | {"indexes": {"total": {"a@1..3": 1}}, "blup": {"residuals": True}}
    parameters = case.parameters(keys)
    run_blup(parameters).write(parameters.results)
    html = run_report(parameters.results).files["report.html"].decode()
    assert {"Curves of a for animal", "Curves of b for animal", "Residuals"} < set(re.findall("<h2>(.*)</h2>", html))
    assert re.findall("<caption>(.*)</caption>", html) == ["total"]

    keys = model_keys("groups", case)
    run_blup(case.parameters(keys)).write(parameters.results)
    html = run_report(parameters.results).files["report.html"].decode().partition("Heritabilities and")[2]
    (g, covariance), (_, other_g) = keys["random"]["genetic"]["covariance"]
    (r, residual), (_, other_r) = keys["residual"]["covariance"]
    expected = [
        g / (g + r),
        covariance / (g * other_g) ** 0.5,
        residual / (r * other_r) ** 0.5,
        other_g / (other_g + other_r),
    ]
    assert re.findall(r"<td>(-?\d\.\d\d)</td>", html)[:4] == [f"{value:.2f}" for value in expected]


def test_a_trait_that_the_index_wants_low_lists_the_lowest(case):
    result = run_blup(case.parameters(KEYS | {"index": {"p": -1}}))
    result.write(case.folder / "results")
    html = run_report(case.folder / "results", top=1).files["report.html"].decode()
    values = genetic(result)["p"]
    assert "animal p, lowest" in html and f">{values.idxmin()}<" in html and f">{values.idxmax()}<" not in html
