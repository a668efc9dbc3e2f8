"""The mechanism for findings: what is listed, what waits, and what a refusal leaves behind."""

from typing import get_args

import pandas as pd
import pytest
import yaml
from cases import ROOT
from flock import make_flock
from processes import contents, vcest

from vcest import InputError, load_parameters
from vcest.runtime import findings, journal
from vcest.runtime.finding import Finding, FindingName
from vcest.store.findings_table import findings_table

WILD = Finding("wild_values", "It is wild.", "Tame it.", "f.txt", lines=list(range(10)))


def test_a_share_counts_from_ten_items_on():
    assert not findings.is_many(9, 10) and findings.is_many(10, 99) and not findings.is_many(10, 100)


def test_a_refusal_waits_until_the_reading_ends_and_then_comes_at_once():
    went_on = False
    with journal.recording(), pytest.raises(InputError, match=r"It is wild.*\[wild_values\]"), findings.gathering():
        findings.refuse(WILD)
        went_on = True
    assert went_on
    with journal.recording(), pytest.raises(InputError), findings.gathering():
        findings.settle()
        findings.refuse(WILD)
        went_on = False
    assert went_on


@pytest.mark.parametrize(("failure", "message"), [(InputError("No file."), "2 faults"), (IndexError(), "It is wild")])
def test_a_later_failure_does_not_hide_a_refusal(failure, message):
    with journal.recording(), pytest.raises(InputError, match=message), findings.gathering():
        findings.refuse(WILD)
        raise failure


def test_the_list_keeps_hostile_values_as_one_cell_of_text():
    values = ["=1+1", "-999", "-1e-07", "@x", '"=1"', "a\tb\n", "-1+2", None]
    table = findings_table([Finding("wild_values", "", "", values=values)])
    assert table.value.fillna("").tolist() == ["'=1+1", "-999", "-1e-07", "'@x", '\'"=1"', "a b ", "'-1+2", ""]


def test_an_unknown_name_is_refused_with_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'wild_values'"):
        load_parameters({"allow": ["wild_value"]})


def test_the_manual_explains_every_name_and_the_source_uses_it():
    page = (ROOT / "docs" / "findings.md").read_text()
    source = "".join(path.read_text() for path in (ROOT / "vcest").rglob("*.py") if path.stem != "finding_names")
    assert [name for name in get_args(FindingName) if f"| `{name}` |" not in page or f'"{name}"' not in source] == []


def test_a_refusal_lists_its_items_and_leaves_earlier_results_whole(tmp_path):
    flock = make_flock(tmp_path)
    file = tmp_path / "params.yaml"
    file.write_text(yaml.safe_dump(flock.parameters().written))
    vcest("blup", file)
    earlier = contents(tmp_path / "results")
    flock.records.loc[:29, "y"] = -999
    flock.parameters()
    assert "findings_new.txt" in vcest("blup", file, code=2).stderr
    now = contents(tmp_path / "results")
    assert now.pop("findings_new.txt").count(b"\trefused\n") == 30 and now == earlier
    vcest("check", file, "--out", tmp_path / "checked", "--set", "allow=missing_codes")
    listed = pd.read_csv(tmp_path / "checked" / "findings.txt", sep="\t")
    assert " ".join(listed.columns) == "finding file line id column value action" and set(listed.action) == {"allowed"}
