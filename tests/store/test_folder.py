"""The results folder: its summary, its lock, and what failures leave in it."""

import errno
import fcntl
import hashlib
import json
import os
import resource
from pathlib import Path

import pytest
from cases import model_keys
from processes import contents, patched, vcest

from vcest.runtime import journal
from vcest.runtime.errors import ResourceError
from vcest.store import lock
from vcest.store.folder import claimed


@pytest.fixture
def file(case):
    return case.file(model_keys("one_trait", case))


@pytest.fixture
def earlier(file):
    vcest("blup", file)
    return contents(file.parent / "results")


def test_the_summary_vouches_for_its_files_and_inputs(file, earlier):
    summary = json.loads(earlier["blup.json"])
    assert summary["files"] == {
        name: f"sha256:{hashlib.sha256(earlier[name]).hexdigest()}"
        for name in ("findings.txt", "solutions.txt", "trends.txt")
    }
    assert {Path(name).name for name in summary["inputs"]} == {"params.yaml", "records.csv", "pedigree.txt"}
    assert {"status", "method", "warnings", "seconds", "peak_memory", "versions", "seed", "parameters"} < set(summary)


def test_bad_input_and_a_full_disk_leave_the_results_as_they_were(file, earlier):
    assert "hred" in vcest("blup", file, "--set", "fixed=[hred]", code=2).stderr
    full = vcest(
        "blup",
        file,
        "--set",
        "residual=9",
        code=4,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
    )
    assert "Earlier results are intact" in full.stderr
    assert contents(file.parent / "results") == earlier and len(list((file.parent / "results").iterdir())) == 4


@pytest.mark.parametrize(("moment", "counts"), [("os.fsync", False), ("os.replace", True)])
def test_a_kill_loses_nothing_and_blocks_nothing(file, earlier, moment, counts):
    folder = file.parent / "results"
    killed = patched(f"{moment} = lambda *a: os.kill(os.getpid(), signal.SIGKILL)", "blup", file, "--set", "residual=9")
    killed.communicate()
    assert killed.returncode == -9 and contents(folder) == earlier
    vcest("renumber", file)
    assert (contents(folder)["solutions.txt"] != earlier["solutions.txt"]) is counts
    assert not list(folder.glob(".*"))


def test_a_second_run_on_the_folder_exits_4(file):
    first = patched("os.fsync = lambda *a: (print('writing', flush=True), time.sleep(100))", "blup", file)
    assert first.stdout.readline() == "writing\n"
    assert "another run holds this folder" in vcest("reml", file, code=4).stderr
    first.terminate()
    assert "stopped" in first.communicate()[1] and first.returncode == 143
    assert not (file.parent / "results").exists()


def test_no_result_overwrites_an_input(file, earlier):
    pedigree = (file.parent / "pedigree.txt").read_bytes()
    assert "would overwrite this input" in vcest("renumber", file, "--out", file.parent, code=2).stderr
    assert (
        "would overwrite this input" in vcest("blup", file, "--set", "blup.start=results/solutions.txt", code=2).stderr
    )
    assert (file.parent / "pedigree.txt").read_bytes() == pedigree and not (file.parent / "levels.txt").exists()


def test_the_lock_is_on_a_file_that_goes_with_it(tmp_path):
    folder = tmp_path / "new" / "results"
    with claimed(folder), (folder / lock.LOCK_FILE).open("r+") as other_machine, pytest.raises(BlockingIOError):
        fcntl.flock(other_machine, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert not list(tmp_path.iterdir())


def test_a_lock_file_blocks_only_while_it_is_held(tmp_path):
    with (tmp_path / lock.LOCK_FILE).open("w") as other_machine:
        fcntl.flock(other_machine, fcntl.LOCK_EX)
        with pytest.raises(ResourceError, match="another run holds this folder"), claimed(tmp_path):
            pass
        assert (tmp_path / lock.LOCK_FILE).exists()
    with claimed(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_a_lock_file_that_its_holder_has_just_removed_does_not_count(tmp_path, monkeypatch):
    path = tmp_path / lock.LOCK_FILE
    flock = fcntl.flock
    removed = []

    def lock_too_late(handle, operation):
        if path.exists() and not removed:
            removed.append(path.unlink())
        flock(handle, operation)

    monkeypatch.setattr(fcntl, "flock", lock_too_late)
    with claimed(tmp_path), path.open() as third_run, pytest.raises(BlockingIOError):
        flock(third_run, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert removed


def test_a_file_system_without_locks_draws_a_warning(tmp_path, monkeypatch):
    def refuse(handle, operation):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with journal.recording() as record, claimed(tmp_path):
        (warning,) = record.warnings
    assert "cannot lock files (No locks available)" in warning and not list(tmp_path.iterdir())
