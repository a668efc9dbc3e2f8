"""Simulated inputs, timed processes and the machine's reference rate.

If VCEST_BASELINE names the command of another installation, such as the last release, it runs each job too.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

WORK = Path(os.environ.get("VCEST_BENCHMARK_DIR", Path(__file__).parent / "work"))
BASELINE = os.environ.get("VCEST_BASELINE")

Benchmark = Callable[[], Iterator[str]]
BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(function: Benchmark) -> Benchmark:
    BENCHMARKS[f"{function.__module__.rpartition('.')[2]}.{function.__name__}"] = function
    return function


@cache
def dgemm_rate() -> float:
    """Operations a second in NumPy's matrix product: the best of three."""
    a = np.random.default_rng(0).random((3000, 3000))
    return 2 * len(a) ** 3 / min(seconds_of(lambda: a @ a) for _ in range(3))


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    summary: dict[str, Any]
    out: Path
    baseline: "Run | None" = None

    def __str__(self) -> str:
        text = f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"
        if self.summary.get("forecast"):
            text += f", forecast {self.summary['forecast']['seconds']:.0f} s"
        if self.baseline:
            seconds = self.baseline.seconds
            text += f" [baseline {seconds:.1f} s, {self.baseline.gigabytes:.2f} GB: {seconds / self.seconds:.2f} times]"
        return text


def timed(command: list[Any], folder: Path, allowed: tuple[int, ...] = (0,), **environment: str) -> Run:
    """Run a process in a folder, for its time and peak memory. An exit code that is not allowed is an error."""
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), cwd=folder, stdout=log, stderr=log, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if os.waitstatus_to_exitcode(status) not in allowed:
            log.seek(0)
            raise RuntimeError(f"{command} failed:\n{log.read()[-2000:]}")
    return Run(seconds, usage.ru_maxrss * 1024 / 1e9, {}, folder)


def vcest(
    command: str,
    folder: Path,
    *settings: str,
    out: str = "results",
    flags: tuple[str, ...] = (),
    compare: bool = True,
    trials: int = 1,
    **environment: str,
) -> Run:
    """One command on a simulated folder, and unless ``compare`` is off the baseline's too.

    With several ``trials`` the two take turns, and the quickest run of each counts.
    """
    ours = []
    theirs = []
    for _ in range(trials):
        ours.append(run_program([sys.executable, "-m", "vcest"], command, folder, settings, out, flags, environment))
        if BASELINE and compare:
            alone = environment | {"PYTHONPATH": ""}
            theirs.append(run_program([BASELINE], command, folder, settings, f"{out}_baseline", flags, alone))
    seconds = attrgetter("seconds")
    return replace(min(ours, key=seconds), baseline=min(theirs, key=seconds, default=None))


def run_program(
    program: list[str],
    command: str,
    folder: Path,
    settings: tuple[str, ...],
    out: str,
    flags: tuple[str, ...],
    environment: dict[str, str],
) -> Run:
    """A run that is cut short on purpose may end as not converged."""
    arguments = [command, "params.yaml", "--out", out, *flags, *(word for key in settings for word in ("--set", key))]
    allowed = (0, 3) if any("max_iterations" in key for key in settings) else (0,)
    run = timed([*program, *arguments], folder, allowed, **environment)
    summary = json.loads((folder / out / f"{command}.json").read_text())
    return Run(run.seconds, summary["peak_memory"] / 1e9, summary, folder / out)


def simulated(**options: object) -> Path:
    """A folder from ``vcest simulate``, made once."""
    words = [word for key, value in sorted(options.items()) for word in (f"--{key.replace('_', '-')}", str(value))]
    folder = WORK / f"{options['animals']}-{hashlib.sha256(' '.join(words).encode()).hexdigest()[:8]}"
    if not (folder / "params.yaml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        timed([sys.executable, "-m", "vcest", "simulate", "--out", ".", *words], folder)
    return folder


def warm(command: str, *settings: str, traits: int = 2, compare: bool = True) -> None:
    """Compile and cache the kernels that a command needs, on a small input."""
    vcest(
        command, simulated(animals=1000, genotyped=300, missing_calls=0.002, traits=traits), *settings, compare=compare
    )


def profile(run: Run, most: int = 5) -> str:
    phases = sorted(((s, name) for name, s in run.summary["seconds"].items() if name != "total"), reverse=True)
    return ", ".join(f"{name} {seconds:.1f}" for seconds, name in phases[:most])


def largest_error(run: Run, exact: Run) -> float:
    """Of any breeding value, in standard deviations of its component's."""
    ours, theirs = (
        pd.read_csv(one.out / "solutions.txt", sep="\t", dtype={"level": str})
        .query("group == 'genetic'")
        .set_index(["term", "trait", "level"])
        .solution
        for one in (run, exact)
    )
    return float(((ours - theirs).abs() / theirs.groupby(["term", "trait"]).transform("std")).max())
