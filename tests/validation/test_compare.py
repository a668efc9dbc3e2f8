"""Comparing two evaluations."""

import numpy as np
import pytest
from dated import KEYS, dated_case, genetic
from numpy.testing import assert_allclose
from processes import vcest

from vcest import InputError, run_blup, run_compare


@pytest.fixture
def case(tmp_path):
    return dated_case(tmp_path)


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


def test_unknown_parent_groups_are_not_compared(case):
    keys = KEYS | {"pedigree": {"file": "grouped.txt", "groups": {"prefix": "G"}}}
    run_blup(case.parameters(keys)).write(case.folder / "old")
    run_blup(case.parameters(keys, "residual=4")).write(case.folder / "new")
    tables = run_compare(case.folder / "old", case.folder / "new", top=1000).tables
    assert set(tables["movers"].level) == set(case.ids)


def test_no_limit_is_passed_by_an_unfinished_or_changed_run(case):
    old, new = case.folder / "old", case.folder / "new"
    run_blup(case.parameters(KEYS)).write(old)
    run_blup(case.parameters(KEYS, "blup={solver: pcg, max_iterations: 1}")).write(new)
    assert run_compare(old, new).summary["status"] == "ok"
    assert "did not converge" in run_compare(old, new, max_lost=0).summary["limits_passed"][0]
    run_blup(case.parameters(KEYS)).write(new)
    with (new / "trends.txt").open("a") as trends:
        trends.write("\n")
    assert "it was changed" in run_compare(old, new, max_lost=0).summary["limits_passed"][0]


def test_lost_markers_pass_their_limit(case):
    old, new = case.folder / "old", case.folder / "new"
    single_step = "random.genetic.relationship=single_step"
    run_blup(case.parameters(KEYS, single_step)).write(old)
    run_blup(case.parameters(KEYS, single_step, "genotypes.min_maf=0.3")).write(new)
    assert "markers_lost" in vcest("compare", old, new, "--max-markers-lost", "0.05", code=5).stderr
    assert run_compare(new, old, max_markers_lost=0).summary["status"] == "ok"
