"""Genomic REML: the spectral, canonical and sparse engines, PCG, and the forecasts of memory."""

import shutil
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness import Run, benchmark, dgemm_rate, profile, seconds_of, simulated, timed, vcest, warm

GBLUP = (
    "random.genetic.relationship=genomic",
    "random.genetic.covariance=null",
    "residual=null",
    "fixed=[]",
    "pedigree=null",
)
MEYER = {"animals": 21_000, "generations": 8, "genotyped": 4121, "markers": 32_000, "sires": 0.1, "moved": 0.99}


def _forecast(run: Run) -> str:
    return f"memory forecast {run.summary['forecast']['memory'] / run.summary['peak_memory']:.2f} of the peak"


@benchmark
def against_gemma() -> Iterator[str]:
    """Four-trait genomic REML, beside GEMMA if that is installed."""
    folder = simulated(animals=3000, genotyped=3000, markers=10_240, traits=4, group_size=1000)
    warm("reml", *GBLUP)
    ours = vcest("reml", folder, *GBLUP, trials=3)
    yield f"3,000 x 10,240, four traits, {ours.summary['method']}: {ours}; {_forecast(ours)}; {profile(ours)}"
    if shutil.which("gemma"):
        records = pd.read_csv(folder / "records.txt", sep="\t")
        records[["y1", "y2", "y3", "y4"]].to_csv(folder / "peer.pheno", sep=" ", header=False, index=False)
        (folder / "peer.snps").write_text("snp1_1\n")
        common = ["gemma", "-bfile", "chip", "-p", "peer.pheno", "-o", "peer"]
        fit = [*common, "-k", "output/peer.cXX.txt", "-lmm", "1", "-n", "1", "2", "3", "4", "-snps", "peer.snps"]
        peer = timed([*common, "-gk", "1"], folder).seconds + timed(fit, folder).seconds
        yield f"GEMMA, G and the null model: {peer:.1f} s, {peer / ours.seconds:.1f} times ours"


@benchmark
def five_traits() -> Iterator[str]:
    """Five-trait genomic REML, beside one eigendecomposition of the same order."""
    folder = simulated(
        animals=12_200, genotyped=12_200, markers=54_000, chromosomes=30, traits=5, group_size=2000, sires=0.16
    )
    warm("reml", *GBLUP)
    ours = vcest("reml", folder, *GBLUP, trials=2)
    yield (f"12,200 x 54,000, {ours.summary['iterations']} iterations: {ours}; {_forecast(ours)}; {profile(ours)}")
    matrix = np.random.default_rng(0).random((12_200, 12_200))
    peer = seconds_of(lambda: np.linalg.eigh(matrix))
    yield (f"numpy's eigh of that order: {peer:.0f} s; the whole fit is {ours.seconds / peer:.2f} times that")


@benchmark
def meyer_complete() -> Iterator[str]:
    warm("reml", "reml.engine=canonical")
    run = vcest("reml", simulated(**MEYER, traits=5), "fixed=[]")
    each = run.seconds / (run.summary["iterations"] + 1)
    yield (f"five traits, {run.summary['method']}: {run}; {each:.1f} s an iterate; {_forecast(run)}; {profile(run)}")


@benchmark
def meyer_missing() -> Iterator[str]:
    """A sparse single-step iterate with missing records at the size of Meyer (2023), on both scales."""
    for scale in ("components", "traits"):
        warm("reml", f"reml.scale={scale}")
        run = vcest(
            "reml",
            simulated(**MEYER, traits=3, missing=0.2),
            "fixed=[]",
            f"reml.scale={scale}",
            "reml.max_iterations=1",
            trials=2,
        )
        each = float(pd.read_csv(run.out / "iterations.txt", sep="\t")["seconds"].iloc[-1])
        bound = 3 * run.summary["factor"]["flops"] / dgemm_rate()
        yield (
            f"three traits on the scale of the {scale}: an iterate in {each:.1f} s, {each / bound:.2f} "
            "times its flop bound"
        )
        yield f"  2 iterates in {run}; {_forecast(run)}; {profile(run)}"


@benchmark
def augmented_pcg() -> Iterator[str]:
    """The products with the MME that augmented AI-REML saves over the standard update."""
    warm("reml", "reml.solver=pcg")
    for traits, paper in ((2, 75), (3, 84), (4, 86)):
        folder = simulated(animals=1000, genotyped=1000, markers=5000, traits=traits, group_size=1000)
        settings = (*GBLUP, "reml.solver=pcg", "genotypes.frequencies=0.5", "reml.restarts=0")
        augmented, standard = (
            vcest("reml", folder, *settings, f"reml.update={update}") for update in ("augmented", "standard")
        )
        products = [run.summary["matrix_products"] for run in (augmented, standard)]
        seconds = [run.summary["seconds"]["iterating"] for run in (augmented, standard)]
        yield (
            f"{traits} traits, {augmented.summary['iterations']} iterations, augmented against standard: "
            f"{products[0]:,} and {products[1]:,} products ({1 - products[0] / products[1]:.0%} saved; the "
            f"paper {paper}%), "
            f"{seconds[0]:.1f} and {seconds[1]:.1f} s in PCG, "
            f"{augmented.seconds:.1f} and {standard.seconds:.1f} s in all; "
            f"{_forecast(augmented)}"
        )
