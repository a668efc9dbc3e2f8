"""What a second thread gains, and what it costs two runs to share the cores."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path

from benchmarks.core import TANGLED
from benchmarks.harness import Run, benchmark, simulated, vcest, warm
from benchmarks.herds import herd, warm_up

_PHASES = {"blup": ("iterating",), "reml": ("factorising", "inverting")}
_TURNS = 3


def _jobs() -> Iterator[tuple[str, Path]]:
    warm_up(herd("beef", 60_000, 500), compare=False)
    yield "blup", herd("beef", 200_000)
    warm("reml", "reml.engine=sparse")
    yield "reml", simulated(**TANGLED, traits=1)


def _run(command: str, folder: Path, out: str, *flags: str) -> Run:
    return vcest(command, folder, "reml.engine=sparse", out=out, flags=flags, compare=False)


def _quickest_by_threads(command: str, folder: Path) -> list[Run]:
    """On one thread and on two. They take turns, so that a change in the machine's load meets both."""
    turns = [[_run(command, folder, "one", "--threads", threads) for threads in "12"] for _ in range(_TURNS)]
    return [min(runs, key=attrgetter("seconds")) for runs in zip(*turns)]


def _at_once(command: str, folder: Path, *flags: str) -> float:
    with ThreadPoolExecutor(2) as pool:
        return max(run.seconds for run in pool.map(lambda out: _run(command, folder, out, *flags), ("one", "two")))


@benchmark
def two_threads() -> Iterator[str]:
    """By Amdahl's law, a gain g on two threads means a serial share of 2 / g - 1."""
    for command, folder in _jobs():
        one, two = _quickest_by_threads(command, folder)
        gain = one.seconds / two.seconds
        inner_one, inner_two = (sum(run.summary["seconds"][name] for name in _PHASES[command]) for run in (one, two))
        yield (
            f"{command}: {one.seconds:.1f} and {two.seconds:.1f} s, {gain:.2f} times, serial share "
            f"{2 / gain - 1:.0%}; {' and '.join(_PHASES[command])} alone {inner_one / inner_two:.2f} times"
        )
        default = _at_once(command, folder)
        single = _at_once(command, folder, "--threads", "1")
        yield f"{command}, two at once: {default:.1f} s, {default / single:.2f} times two of one thread"
