"""Which animals are evaluated."""

import pytest

from vcest import load_parameters, run_blup

PEDIGREE = "animal sire dam\nS 0 0\nD 0 0\nA S D\nB S 0\nM 0 0\nC S M\nunused 0 0\n"
RECORDS = "animal y\nA 12\nB 7\nD 3\nC NA\nnew NA\n"


def solutions(folder, *overrides):
    (folder / "ped.txt").write_text(PEDIGREE)
    (folder / "data.txt").write_text(RECORDS)
    keys = {
        "data": folder / "data.txt",
        "pedigree": folder / "ped.txt",
        "traits": ["y"],
        "random": {"genetic": {"terms": ["animal"], "relationship": "pedigree", "covariance": 1}},
        "residual": 2,
    }
    table = run_blup(load_parameters(keys, overrides)).tables["solutions"]
    return table.query("group == 'genetic'").set_index("level").solution.to_dict()


def test_depth_counts_from_the_recorded_animals(tmp_path):
    assert set(solutions(tmp_path, "pedigree.depth=1")) == {"A", "B", "S", "D"}


def test_candidates_without_observations_are_kept_on_request(tmp_path, caplog):
    ebv = solutions(tmp_path, "pedigree.depth=1", "pedigree.keep_unrecorded=true")
    assert set(ebv) == {"A", "B", "S", "D", "C", "M", "new"}
    assert ebv["C"] == pytest.approx(ebv["S"] / 2) and ebv["S"] > 0.1
    assert "data.txt, column animal: new. They are added" in caplog.text
