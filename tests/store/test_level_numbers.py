"""What happens to the files in a folder when a run brings new level numbers."""

import json

from vcest.store.results import Result, job


def write(folder, files):
    """Returns the warnings in the summary."""
    job(lambda: Result("blup", {}, {}, [], files=files))().write(folder)
    return json.loads((folder / "blup.json").read_text())["warnings"]


def test_a_pedigree_from_renumf90_is_kept(tmp_path):
    (tmp_path / "renadd03.ped").write_bytes(b"theirs")
    (tmp_path / "renf90.dat").write_bytes(b"coded")
    replaced, left = write(tmp_path, {"renadd03.ped": b"ours", "solutions": b""})
    assert "It is kept as renadd03.ped.before_vcest" in replaced
    assert "new renadd03.ped: renf90.dat. Remove them" in left
    assert (tmp_path / "renadd03.ped").read_bytes() == b"ours"
    write(tmp_path, {"renadd03.ped": b"ours again"})
    assert (tmp_path / "renadd03.ped.before_vcest").read_bytes() == b"theirs"


def test_our_results_with_the_earlier_numbers_are_removed(tmp_path):
    write(tmp_path, {"renadd04.ped": b"first", "solutions": b"", "acc_bf90": b""})
    assert write(tmp_path, {"renadd03.ped": b"second", "solutions": b""}) == []
    assert {path.name for path in tmp_path.iterdir()} == {"renadd03.ped", "solutions", "blup.json"}


def test_nothing_is_said_while_the_numbers_stay_or_all_is_replaced(tmp_path):
    write(tmp_path, {"renadd03.ped": b"first", "solutions": b"", "acc_bf90": b""})
    assert write(tmp_path, {"renadd03.ped": b"first", "solutions": b""}) == []
    assert write(tmp_path, {"renadd03.ped": b"second", "solutions": b"", "acc_bf90": b""}) == []
    assert not list(tmp_path.glob("*.before_vcest"))
