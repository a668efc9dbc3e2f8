"""Monte Carlo REML at scale, and where it overtakes the exact engines."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.harness import benchmark, profile, simulated, vcest, warm
from benchmarks.solvers import MEDIUM

SAMPLED = "reml.engine=monte_carlo"
UNKNOWN = ("random.genetic.covariance=null", "residual=null")


@benchmark
def national() -> Iterator[str]:
    """Single-step REML on 200,000 animals, from the program's own starting values."""
    warm("reml", SAMPLED, "reml.samples=6", traits=1)
    run = vcest("reml", simulated(**MEDIUM, traits=1), SAMPLED, *UNKNOWN)
    yield f"200,000 animals (target 1,800 reference s, 3 GB): {run}; {profile(run)}"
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
        exact, sampled = (vcest("reml", folder, engine, *UNKNOWN) for engine in ("reml.engine=sparse", SAMPLED))
        yield f"{10 * genotyped:,} animals, {genotyped:,} genotyped: sparse {exact}; monte_carlo {sampled}"
