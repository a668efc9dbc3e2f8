"""Approximate reliabilities at national scale."""

import sys
from collections.abc import Iterator

import pandas as pd

from benchmarks.harness import benchmark, dgemm_rate, profile, simulated, timed, vcest, warm
from benchmarks.solvers import LARGE

APPROXIMATE = ("reliability.method=approximate", "reliability.first_step=linear")


@benchmark
def national() -> Iterator[str]:
    """Single-step reliabilities with APY, and their error on a sample of exact ones."""
    warm("reliability", *APPROXIMATE, "genotypes.apy.core=100", traits=1)
    run = vcest("reliability", simulated(**LARGE, traits=1), *APPROXIMATE, "genotypes.apy.core=5000")
    yield f"1 million animals, a core of 5,000 in 100,000: {run}; {profile(run, 8)}"
    seconds = run.summary["seconds"]["block inverse"]
    bound = (3 * 100_000 + 5000) * 5000**2 / dgemm_rate()
    yield (f"the block inverse, without making G: {seconds:.0f} s, {seconds / bound:.2f} times its flop bound")
    for row in pd.read_csv(run.out / "reliability_check.txt", sep="\t").itertuples():
        yield (
            f"{row.sample} {row.animals}: r {row.correlation:.3f}, slope {row.slope:.2f}, mean absolute "
            f"error {row.mean_absolute_error:.3f}"
        )


_ALONE = """
import numpy, vcest
from vcest.inputs.sources import Sources
from vcest.reliability.block_inverse import error_variances
g = Sources(vcest.load_parameters("params.yaml", ["genotypes.apy.core=5000"])).single_step.genotyped.g
error_variances(g, numpy.ones((g.size, 1)))
"""


@benchmark
def block_inverse() -> Iterator[str]:
    folder = simulated(animals=120_000, genotyped=100_000, markers=8192, traits=1)
    yield f"a core of 5,000 in 100,000, with G: {timed([sys.executable, '-c', _ALONE], folder)}"


@benchmark
def pedigree_only() -> Iterator[str]:
    """How the time of pedigree reliabilities grows from 1 to 10 million animals."""
    warm("reliability", *APPROXIMATE, "random.genetic.relationship=pedigree", traits=1)
    for animals in (1_000_000, 10_000_000):
        run = vcest(
            "reliability",
            simulated(animals=animals, traits=1),
            *APPROXIMATE,
            "reliability.sample=0",
            "reliability.draws=4",
            compare=animals == 1_000_000,
        )
        yield f"{animals:,} animals, 4 draws and no sample: {run}; {profile(run)}"
