"""Monte Carlo REML at scale, and where it overtakes the exact engines."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.harness import benchmark, profile, simulated, vcest, warm
from benchmarks.solvers import MEDIUM

SAMPLED = "reml.engine=monte_carlo"
UNKNOWN = ("random.genetic.covariance=null", "residual=null")


def _warm_up(animals: int, compare: bool) -> None:
    folder = simulated(animals=animals, genotyped=3000, markers=200, traits=1, missing_calls=0.002)
    vcest("reml", folder, SAMPLED, "reml.samples=12", "reml.max_iterations=1", compare=compare)


@benchmark
def medium() -> Iterator[str]:
    _warm_up(16_000, compare=True)
    run = vcest(
        "reml", simulated(animals=16_000, genotyped=3000, markers=10_000, traits=1), SAMPLED, *UNKNOWN, trials=3
    )
    samples = f"{run.summary['samples']} samples"
    if run.baseline:
        samples += f" (baseline {run.baseline.summary['samples']})"
    yield f"16,000 animals: {run}; {samples}; {profile(run)}"


@benchmark
def national() -> Iterator[str]:
    """Single-step REML on 200,000 animals, from the program's own starting values."""
    _warm_up(40_000, compare=False)
    folder = simulated(**MEDIUM, traits=1)
    run = vcest("reml", folder, SAMPLED, *UNKNOWN, compare=False)
    yield f"200,000 animals: {run}; {profile(run)}"
    row = pd.read_csv(run.out / "variances.txt", sep="\t").iloc[0]
    yield (
        f"{run.summary['iterations']} iterations, {run.summary['samples']} samples; genetic {row.estimate:.2f}, "
        f"SE {row.se:.2f}, Monte Carlo {row.mc_error:.3f}"
    )


@benchmark
def crossover() -> Iterator[str]:
    warm("reml", SAMPLED, "reml.samples=6", traits=1)
    for genotyped in (1000, 4000):
        folder = simulated(animals=10 * genotyped, genotyped=genotyped, markers=10_000, traits=1)
        exact, sampled = (
            vcest("reml", folder, engine, *UNKNOWN, trials=3 if genotyped < 2000 else 2)
            for engine in ("reml.engine=sparse", SAMPLED)
        )
        yield f"{10 * genotyped:,} animals, {genotyped:,} genotyped: sparse {exact}; monte_carlo {sampled}"
