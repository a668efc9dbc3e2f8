"""compare, validate, the base and index, the table of animals, and the report."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from cases import GENERAL, make_case, model_keys
from numpy.testing import assert_allclose
from processes import vcest
from textbook import keyed, tabular_a

from vcest import (
    InputError,
    run_blup,
    run_compare,
    run_evaluate,
    run_predict,
    run_reliability,
    run_reml,
    run_report,
    run_scan,
    run_validate,
)

KEYS = {
    "traits": ["p"],
    "fixed": ["herd"],
    "random": {"genetic": {"terms": ["animal"], "relationship": "single_step", "covariance": 1}},
    "residual": 1.2,
}


@pytest.fixture
def case(tmp_path):
    case = make_case(tmp_path, 2, animals=200, records=300, genotyped=60, markers=120)
    case.records["year"] = [2000 + case.ids.index(name) // 40 for name in case.records.animal]
    case.save_records()
    return case


def genetic(result):
    return keyed(result.tables["solutions"]).loc["genetic"].solution.droplevel(0)


def test_compare_and_its_limits(case):
    old, new = run_blup(case.parameters(KEYS)), run_blup(case.parameters(KEYS, "residual=4", "pedigree.depth=0"))
    old.write(case.folder / "old"), new.write(case.folder / "new")
    x, y = genetic(old)["p"].align(genetic(new)["p"], join="inner")
    tables = run_compare(case.folder / "old", case.folder / "new", top=10).tables
    row = tables["comparison"].iloc[0]
    assert_allclose(
        [row.correlation, row.slope, row.largest_change],
        [x.corr(y), np.polyfit(x, y, 1)[0], (y - x).abs().max() / x.std(ddof=0)],
    )
    assert row.top_kept == len(set(x.nlargest(10).index) & set(y.nlargest(10).index)) / 10
    assert tables["movers"].level.iloc[0] == (y - x).abs().idxmax()
    assert set(tables["turnover"].query("status == 'lost'").level) == set(case.ids) - set(y.index) != set()
    assert not vcest("compare", case.folder / "old", case.folder / "new", "--min-correlation", "0.5", "--quiet").stdout
    passed = vcest(
        "compare", case.folder / "old", case.folder / "new", "--max-lost", "0", "--min-slope", "0.99", "--quiet", code=5
    )
    assert "is not at most 0" in passed.stderr and "is not at least 0.99" in passed.stderr
    with pytest.raises(InputError, match=r"there is no group 'genetik'\. Did you mean 'genetic'"):
        run_compare(case.folder / "old", case.folder / "new", groups=("genetik",))


def test_validate_is_two_runs_and_the_lr_statistics(case):
    found = (
        run_validate(case.parameters(KEYS, "validate={column: year, cut: 2004}"))
        .tables["validation"]
        .set_index("statistic")
    )
    whole, late = run_blup(case.parameters(KEYS)), case.records.query("year >= 2004")
    herd = keyed(whole.tables["solutions"]).solution["fixed", "herd", "p"]
    adjusted = (late.p - herd[late.herd.astype(str)].to_numpy()).groupby(late.animal).mean()
    case.records = case.records.query("year < 2004")
    case.save_records()
    p, w = (genetic(run)["p"][adjusted.index] for run in (run_blup(case.parameters(KEYS)), whole))
    assert_allclose(
        found.estimate, [(p - w).mean(), (p - w).mean(), p.cov(w) / p.var(), p.corr(w), p.corr(adjusted)], atol=1e-8
    )
    assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all() and (found.animals == len(p)).all()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("validate={}", "say where to cut"),
        ("validate={column: year, cut: 1990}", "Move the cut"),
        ("validate={column: sex, cut: 2020-01-01}", "line 2: sex is 'F', so the record cannot be placed"),
    ],
)
def test_validate_refusals(case, setting, message):
    with pytest.raises(InputError, match=message):
        run_validate(case.parameters(KEYS, setting))


def test_base_index_and_the_table_of_animals(case):
    keys = model_keys("complete", case) | {
        "base": {"column": "year", "range": [2001, 2002]},
        "index": {"p": 2, "r": -1},
    }
    plain = genetic(run_blup(case.parameters(model_keys("complete", case)))).unstack(0).loc[case.ids]
    plain -= plain.loc[case.records.query("2001 <= year <= 2002").animal.unique()].mean()
    result = run_evaluate(case.parameters(keys))
    animals = result.tables["animals"].set_index("id").loc[case.ids]
    assert_allclose(
        animals[["p_value", "q_value", "r_value", "index_value"]], plain.assign(index=2 * plain.p - plain.r), atol=1e-9
    )
    assert_allclose(genetic(result)["-"][case.ids], animals.index_value, atol=1e-12)
    assert_allclose(
        animals.index_reliability,
        keyed(run_reliability(case.parameters(keys)).tables["reliabilities"]).reliability["genetic", "index", "-"][
            case.ids
        ],
    )
    assert_allclose(animals.inbreeding, tabular_a(case.parent).diagonal() - 1, atol=1e-12)
    assert animals.progeny.tolist() == np.bincount(case.parent.ravel() + 1, minlength=201)[1:].tolist()
    assert animals.records.tolist() == case.records.animal.value_counts().reindex(case.ids, fill_value=0).tolist()
    assert np.flatnonzero(animals.genotyped).tolist() == sorted(case.genotyped)
    with pytest.raises(InputError, match="no animal of the evaluation is in the base"):
        run_blup(case.parameters(keys, "base={column: year, values: 1900}"))


def test_predictions_are_on_the_base(case):
    parameters = case.parameters(KEYS, "base={column: year, values: 2004}", "blup.marker_effects=true")
    evaluated = run_blup(parameters)
    evaluated.write(parameters.results)
    predicted = run_predict(parameters).tables["predictions"].set_index("level").solution
    assert predicted.mean() == pytest.approx(genetic(evaluated)["p"][predicted.index].mean())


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
        "Variance components",
        "Convergence",
        "Genetic trend",
        "Inbreeding",
        "Reliabilities",
        "G against A22",
    ]
    assert re.findall("<h2>(.*)</h2>", html) == [*titles, "Top animals", "Scan", "Validation"]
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


@pytest.mark.parametrize("name", GENERAL)
def test_the_routine_takes_every_kind_of_model(case, name):
    keys = model_keys(name, case) | {"base": {"column": "sex", "values": "F"}, "index": {"a": 2}}
    parameters = case.parameters(keys)
    result = run_evaluate(parameters)
    animals = result.tables["animals"].set_index("id")
    assert_allclose(animals.index_value, 2 * animals.iloc[:, 0])
    assert_allclose(animals.index_reliability, animals.iloc[:, 1], atol=1e-9)
    base = case.records.query("sex == 'F'").dropna(subset=keys["traits"], how="all").animal
    assert animals.index_value[animals.index.isin(base)].mean() == pytest.approx(0, abs=1e-9)
    result.write(parameters.results)
    assert b"Top animals" in run_report(parameters.results).files["report.html"]


def test_slips_in_the_cut_the_base_and_a_formula_are_named(case, caplog):
    case.records["day"] = case.records.year.astype(str) + "-03-31"
    case.save_records()
    for cut in ("2004", "31/03/2004"):
        with pytest.raises(InputError, match=f"'{cut}' does not suit column day"):
            run_validate(case.parameters(KEYS, f"validate={{column: day, cut: {cut}}}"))
    run_reml(case.parameters(KEYS, "base={column: year, values: [2004, 2040]}", "reml.derived={odd: 1/0}"))
    assert "no record has 2040 in column year" in caplog.text and "The formula odd has no value" in caplog.text
