"""National data: the gain that many cores can bring, the memory of MPI ranks, and the largest runs."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Run, benchmark, profile, simulated, timed, vcest
from benchmarks.herds import CHIP, UNTIDY, herd, warm_up

_ROOT = Path(__file__).parents[1]

# Each rank writes its own peak, which the summary has only for the first.
_RANK = """
import atexit, os, resource, runpy
atexit.register(lambda: open(f"peak-{os.getpid()}", "w").write(str(resource.getrusage(0).ru_maxrss)))
runpy.run_module("vcest", run_name="__main__")
"""


def _bounds(command: str, folder: Path, threads: int) -> str:
    out = folder / "meter.json"
    words = [command, "params.yaml", "--out", "metered", "--quiet"]
    timed([sys.executable, "-m", "benchmarks.meter", out, threads, *words], folder, PYTHONPATH=str(_ROOT))
    phases = json.loads(out.read_text())
    spans = {name: phase["work"] - phase["saved"] for name, phase in phases.items()}
    work = sum(phase["work"] for phase in phases.values())
    longest = ", ".join(f"{name} {spans[name]:.1f}" for name in sorted(spans, key=spans.__getitem__, reverse=True)[:6])
    return (
        f"{command} on {threads}: work {work:.0f} s, a gain of at most {work / sum(spans.values()):.1f}, and "
        f"{phases['iterating']['work'] / spans['iterating']:.1f} in the iterations; spans: {longest}"
    )


@benchmark
def work_and_span() -> Iterator[str]:
    """On 200,000 beef animals. ``meter`` tells why these are upper bounds."""
    folder = herd("beef", 200_000)
    for command, threads in (("blup", 16), ("blup", 64), ("evaluate", 16)):
        yield _bounds(command, folder, threads)


def _largest_peak(folder: Path, ranks: int) -> tuple[float, int]:
    """In GB, and the iterations."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    words = ["blup", "params.yaml", "--out", "ranks", "--threads", 1, "--set", "blup.solver=pcg"]
    timed([mpiexec, "-n", ranks, sys.executable, "-c", _RANK, *words], folder)
    peaks = []
    for path in folder.glob("peak-*"):
        peaks.append(int(path.read_text()) * 1024 / 1e9)
        path.unlink()
    return max(peaks), json.loads((folder / "ranks" / "blup.json").read_text())["iterations"]


@benchmark
def ranks() -> Iterator[str]:
    """A run on a small herd tells what the libraries take."""
    small = herd("beef", 2000, 500)
    folder = herd("beef", 200_000)
    warm_up(folder, compare=False)
    _largest_peak(small, 2)
    libraries, _ = _largest_peak(small, 2)
    runs = {count: _largest_peak(folder, count) for count in (1, 2, 4)}
    for count, (peak, iterations) in runs.items():
        share = (peak - libraries) / (runs[1][0] - libraries)
        yield f"{count}: {iterations} iterations, {peak:.2f} GB, {share:.2f} of one's above {libraries:.2f}"


def _line(run: Run) -> str:
    error = run.summary.get("reliability_error")
    checked = "" if error is None else f"; reliabilities off by {error:.3f}"
    forecast = run.summary["forecast"]["memory"] / 1e9
    return f"{run.summary['iterations']} iterations, {run} and {forecast:.2f} GB{checked}; {profile(run, 10)}"


@benchmark
def first_run() -> Iterator[str]:
    """In a copy of the package, with no kernels but those of ``vcest compile``."""
    folder = herd("beef", 200_000)
    with tempfile.TemporaryDirectory() as fresh:
        shutil.copytree(_ROOT / "vcest", Path(fresh, "vcest"), ignore=shutil.ignore_patterns("__pycache__"))
        environment = {"PYTHONPATH": fresh, "XDG_CACHE_HOME": fresh}
        compiling = timed([sys.executable, "-m", "vcest", "compile"], Path(fresh), (0,), **environment)
        first, second = (vcest("blup", folder, compare=False, **environment).seconds for _ in range(2))
    yield f"compile takes {compiling.seconds:.0f} s; then blup takes {first:.1f} s, and again {second:.1f} s"


@benchmark
def default_evaluate() -> Iterator[str]:
    folder = herd("beef", 60_000)
    blup, evaluate = (vcest(command, folder, compare=False, trials=2) for command in ("blup", "evaluate"))
    yield f"60,000 beef animals, {evaluate.seconds / blup.seconds:.1f} times blup: {_line(evaluate)}"


@benchmark
def million_blup() -> Iterator[str]:
    warm_up(herd("beef", 60_000, 500), compare=False)
    for threads in ("2", "64"):
        run = vcest("blup", herd("beef", 1_000_000, 51_200), flags=("--threads", threads), compare=False)
        yield f"beef on {threads} threads: {_line(run)}"


@benchmark
def million_evaluate() -> Iterator[str]:
    yield f"beef: {_line(vcest('evaluate', herd('beef', 1_000_000, 51_200)))}"


@benchmark
def ten_million() -> Iterator[str]:
    """Each has a million genotypes, in a file of 13 GB."""
    folder = simulated(animals=10_000_000, genotyped=1_000_000, markers=51_200, traits=1, **UNTIDY, **CHIP)
    yield f"crossbred, one trait, evaluate: {_line(vcest('evaluate', folder, compare=False))}"
    yield f"beef, blup: {_line(vcest('blup', herd('beef', 10_000_000, 51_200), flags=('--resume',), compare=False))}"
