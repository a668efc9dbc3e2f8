"""Real processes under the conditions of cron and of schedulers."""

import hashlib
import json
import os
import pty
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from cases import ROOT, model_keys
from numpy.testing import assert_allclose
from processes import COMMAND, contents, patched, vcest

from vcest.runtime import memory, threads


@pytest.fixture
def file(case):
    return case.file(model_keys("one_trait", case))


@pytest.fixture
def earlier(file):
    vcest("blup", file)
    return contents(file.parent / "results")


def solutions(folder):
    return pd.read_csv(folder / "solutions.txt", sep="\t").solution


def test_help_loads_nothing_numerical():
    script = "import sys\nfrom vcest.cli.main import cli\ncli(['--help'], standalone_mode=False)\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "reliability" in output and not {"numpy", "pandas", "numba", "pydantic"} & set(output)


def test_the_summary_vouches_for_its_files_and_inputs(file, earlier):
    summary = json.loads(earlier["blup.json"])
    assert summary["files"] == {"solutions.txt": f"sha256:{hashlib.sha256(earlier['solutions.txt']).hexdigest()}"}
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
    assert contents(file.parent / "results") == earlier and len(list((file.parent / "results").iterdir())) == 2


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


def test_sigterm_checkpoints_a_solve_that_then_resumes(file):
    whole, folder, pcg = file.parent / "whole", file.parent / "results", ("--set", "blup.solver=pcg")
    vcest("blup", file, *pcg, "--out", whole)
    patch = (
        "import vcest.blup.solver as s\ns.reporting = lambda name: lambda n, *a: n == 15 and "
        "os.kill(os.getpid(), signal.SIGTERM)"
    )
    stopped = patched(patch, "blup", file, *pcg)
    stopped.communicate()
    assert stopped.returncode == 143 and list(contents(folder)) == ["blup.checkpoint.npz"]
    assert "made from other inputs" in vcest("blup", file, *pcg, "--resume", "--set", "residual=9", code=2).stderr
    vcest("blup", file, *pcg, "--resume")
    assert_allclose(solutions(folder), solutions(whole), atol=2e-4)
    resumed, fresh = (json.loads((own / "blup.json").read_text())["iterations"] for own in (folder, whole))
    assert resumed < fresh and "blup.checkpoint.npz" not in contents(folder)


def test_no_result_overwrites_an_input(file, earlier):
    pedigree = (file.parent / "pedigree.txt").read_bytes()
    assert "would overwrite this input" in vcest("renumber", file, "--out", file.parent, code=2).stderr
    assert (
        "would overwrite this input" in vcest("blup", file, "--set", "blup.start=results/solutions.txt", code=2).stderr
    )
    assert (file.parent / "pedigree.txt").read_bytes() == pedigree and not (file.parent / "levels.txt").exists()


def test_quiet_speaks_only_of_trouble(file):
    done = vcest("reml", file, "--quiet", "--set", "random.again={terms: animal}")
    assert (done.stdout, done.stderr) == ("", "")
    assert (
        "did not converge in 1 iteration"
        in vcest("reml", file, "--quiet", "--set", "reml.max_iterations=1", code=3).stderr
    )
    assert json.loads((file.parent / "results" / "reml.json").read_text())["status"] == "not_converged"


def test_a_job_that_cannot_fit_exits_4_and_check_forecasts(file):
    assert "but the limit is 50M" in vcest("reml", file, "--memory", "50M", code=4).stderr
    report = vcest("check", file).stdout
    assert (
        "Forecast" in report
        and re.search(r"\* (sparse|dense|spectral)", report)
        and not (file.parent / "results").exists()
    )


def test_a_bare_environment_and_a_read_only_installation(case, tmp_path):
    """A file in the place of the package's cache folder makes that unwritable, even for root."""
    shutil.copytree(ROOT / "vcest", tmp_path / "lib" / "vcest", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "lib" / "vcest" / "__pycache__").touch()
    (tmp_path / "ped.txt").write_text("Bär 0 0\nb Bär Bär\n")
    bare = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONPATH": str(tmp_path / "lib"),
        "TMPDIR": str(tmp_path),
    }
    options = {
        "env": bare | {"XDG_CACHE_HOME": "/dev/null"},
        "cwd": tmp_path,
        "stdin": subprocess.DEVNULL,
        "start_new_session": True,
    }
    first, second = (vcest("renumber", case.file({"data": None, "pedigree": "ped.txt"}), **options) for _ in range(2))
    assert f"Compiling kernels for this machine: this happens once, and they are kept in {tmp_path}" in first.stderr
    assert "Compiling" not in second.stderr and second.stderr[:4].isdigit()
    assert "Bär" in (tmp_path / "results" / "pedigree.txt").read_text("utf-8")
    vcest("renumber", tmp_path / "params.yaml", env={"LC_ALL": "C"})


def test_a_schedulers_grant_is_kept(file):
    granted = os.environ | {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "3072"}
    patch = (
        "import atexit, threadpoolctl\natexit.register(lambda: print({p['num_threads'] for p in "
        "threadpoolctl.threadpool_info()}))"
    )
    output = patched(patch, "check", file, env=granted).communicate()[0]
    assert "Forecast for 1 thread and 3.0G of memory" in output and output.endswith("{1}\n")


def test_control_groups_bound_cores_and_memory(monkeypatch):
    files = {"cpu.max": ["max 100000", "100000 100000"], "memory.max": ["max", "1000000"]}
    for module in (memory, threads):
        monkeypatch.setattr(module, "control_group", lambda name, *more: files.get(name, []))
    assert (threads._granted.__wrapped__(), memory.limit()) == (1, 1_000_000)


def test_a_terminal_gets_a_live_status(file):
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, "reml", file], stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    try:
        while chunk := os.read(ours, 1 << 16):
            shown += chunk
    except OSError:
        pass  # the terminal has closed
    assert process.wait() == 0 and b"iterate 1:" in shown and b"\x1b[" in shown
