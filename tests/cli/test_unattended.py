"""Real processes under the conditions of cron and of schedulers."""

import json
import os
import pty
import re
import resource
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from cases import ROOT, model_keys
from processes import COMMAND, patched, vcest


def test_help_loads_nothing_numerical():
    script = "import sys\nfrom vcest.cli.main import cli\ncli(['--help'], standalone_mode=False)\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "reliability" in output and not {"numpy", "pandas", "numba", "pydantic"} & set(output)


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


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
@pytest.mark.parametrize("log", ["full disk", "closed pipe"])
@pytest.mark.parametrize(("setting", "code"), [("residual=2", 0), ("fixed=[hred]", 2)])
def test_a_log_that_cannot_be_written_changes_neither_results_nor_exit_code(file, log, setting, code):
    if log == "full disk":
        handle = os.open("/dev/full", os.O_WRONLY)
    else:
        reader, handle = os.pipe()
        os.close(reader)
    done = subprocess.run([*COMMAND, "blup", file, "--set", setting], stdout=handle, stderr=handle, timeout=240)
    os.close(handle)
    assert done.returncode == code and (file.parent / "results" / "solutions.txt").exists() == (code == 0)


def capped(kind, megabytes):
    return {"preexec_fn": lambda: resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (megabytes << 20,) * 2)}


linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux applies these caps")


@linux
@pytest.mark.parametrize(("kind", "megabytes"), [("AS", 60), ("AS", 300), ("AS", 683), ("DATA", 60), ("DATA", 300)])
def test_a_cap_that_cannot_hold_the_libraries_exits_4(file, kind, megabytes):
    done = vcest("blup", file, "--memory", "16G", code=4, **capped(kind, megabytes))
    assert f"is capped at {megabytes}M, but vcest's libraries alone take" in done.stderr
    assert not (file.parent / "results").exists()


@linux
@pytest.mark.parametrize(("kind", "megabytes"), [("AS", 850), ("DATA", 500)])
def test_a_small_job_runs_under_a_tight_cap_on_fewer_threads(file, kind, megabytes):
    vcest("blup", file)  # compiling would need more
    assert "Using 1 thread and not 8" in vcest("blup", file, "--threads", "8", **capped(kind, megabytes)).stderr


@linux
def test_a_job_that_is_too_large_for_a_cap_is_refused_whatever_the_memory_option(case):
    vcest("blup", case.file(model_keys("one_trait", case) | {"blup": {"engine": "dense"}}))  # compiles the kernels
    case.records = pd.concat([case.records.assign(herd=copy) for copy in range(200)])
    case.save_records()
    file = case.file(model_keys("one_trait", case) | {"blup": {"engine": "dense"}})
    done = vcest("blup", file, "--memory", "16G", code=4, **capped("AS", 1000))
    assert "needs about" in done.stderr and "(ulimit -v) is capped at 1000M. Raise that cap" in done.stderr
