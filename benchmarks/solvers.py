"""Single-step at national scale, on idealised populations."""

from collections.abc import Iterator

from benchmarks.harness import Run, benchmark, largest_error, profile, simulated, vcest, warm
from benchmarks.herds import warm_up

MEDIUM = {"animals": 200_000, "genotyped": 20_000, "markers": 25_600, "chromosomes": 25, "missing_calls": 0.002}
LARGE = {"animals": 1_000_000, "genotyped": 100_000, "markers": 51_200, "chromosomes": 25, "missing_calls": 0.002}


def _warm_up(traits: int, compare: bool = True) -> None:
    warm_up(simulated(animals=60_000, genotyped=6000, markers=500, traits=traits, missing_calls=0.002), compare)


def _line(run: Run) -> str:
    return f"{run.summary['method']}, {run.summary['iterations']} iterations, {run}; {profile(run)}"


@benchmark
def medium() -> Iterator[str]:
    _warm_up(traits=1)
    run = vcest("blup", simulated(**MEDIUM, traits=1), trials=3)
    yield f"200,000 animals: {_line(run)}"


@benchmark
def large() -> Iterator[str]:
    _warm_up(traits=1)
    _warm_up(traits=3, compare=False)
    one = vcest("blup", simulated(**LARGE, traits=1))
    yield f"1 million animals: {_line(one)}"
    three = vcest("blup", simulated(**LARGE, traits=3, missing=0.2), compare=False)
    yield f"three traits, 20% missing, {three.seconds / one.seconds:.1f} times that: {_line(three)}"


@benchmark
def pedigree_only() -> Iterator[str]:
    """Whole solves, and how the time of a PCG iteration grows from 1 to 10 million animals."""
    vcest("blup", simulated(animals=60_000, traits=1), "blup.solver=pcg")
    runs = [
        vcest("blup", simulated(animals=animals, traits=1), trials=trials)
        for animals, trials in ((1_000_000, 3), (10_000_000, 1))
    ]
    each = [run.summary["seconds"]["iterating"] / run.summary["iterations"] for run in runs]
    yield f"1 million: {each[0]:.3f} s an iteration; {_line(runs[0])}"
    yield f"10 million: {each[1]:.3f} s, {each[1] / each[0]:.1f} times that; {_line(runs[1])}"


@benchmark
def table_1() -> Iterator[str]:
    """The size of Legarra and Ducrocq's example, whose G is tuned by Fst."""
    folder = simulated(animals=28_800, genotyped=1800, markers=30_000, traits=1)
    exact = vcest("blup", folder, "genotypes.tune=fst", "blup.solver=direct", out="direct")
    for form in ("regular", "extended", "iterative", "markers"):
        settings = ("genotypes.tune=fst", "blup.solver=pcg", f"blup.single_step={form}")
        warm("blup", *settings, traits=1)
        run = vcest("blup", folder, *settings)
        yield (
            f"{form}: {run.summary['iterations']} iterations, {run.seconds:.1f} s, largest "
            f"error {largest_error(run, exact):.0e} SD"
        )
