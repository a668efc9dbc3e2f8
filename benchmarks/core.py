"""G, sparse REML, renumbering and start-up."""

import ctypes
import ctypes.util
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.harness import benchmark, dgemm_rate, profile, seconds_of, simulated, timed, vcest, warm
from vcest import load_parameters
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.linalg.symbolic import analyse
from vcest.mme.direct import analyse_equations
from vcest.mme.equations import Equations

# Nearly every animal changes herd, which ties all groups to all sires and makes the fill high.
TANGLED = {"animals": 100_000, "moved": 0.99, "sires": 0.056}


@benchmark
def make_g() -> Iterator[str]:
    """G from a PLINK file, beside plink2 if that is installed."""
    folder = simulated(animals=16_000, traits=1, genotyped=8000, markers=51_200, missing_calls=0.002)
    warm("makeG")
    ours = vcest("makeG", folder, trials=3)
    yield f"8,000 x 51,200: {ours}; {profile(ours)}"
    if shutil.which("plink2"):
        peer = timed(
            ["plink2", "--bfile", "chip", "--maf", "0.01", "--make-rel", "triangle", "bin4", "--out", "peer"], folder
        )
        yield f"plink2 --make-rel: {peer.seconds:.1f} s, {peer.seconds / ours.seconds:.1f} times ours"


@benchmark
def reml_one_trait() -> Iterator[str]:
    """The time of a sparse REML iterate, and the factor's fill beside that of SuiteSparse's AMD."""
    folder = simulated(**TANGLED, traits=1)
    warm("reml", "reml.engine=sparse")
    run = vcest("reml", folder, "reml.engine=sparse", trials=3)
    iterates = run.summary["iterations"] + 1
    factor = run.summary["factor"]
    yield (f"{run}; {iterates} iterates of {run.seconds / iterates:.1f} s; {profile(run)}")
    theirs = _amd_fill(folder)
    if theirs:
        nonzeros, flops = theirs
        yield (
            f"factor: {factor['nonzeros']:.3g} entries and {factor['flops']:.3g} flops, which are "
            f"{factor['nonzeros'] / nonzeros:.2f} and {factor['flops'] / flops:.2f} times AMD's"
        )


def _amd_fill(folder: Path) -> tuple[int, float] | None:
    """The factor's entries and flops under SuiteSparse's ordering, if that library is installed."""
    library = ctypes.util.find_library("amd")
    if not library:
        return None
    model = build_model(Sources(load_parameters(folder / "params.yaml")))
    ours = analyse_equations(Equations.at(model, model.given_roots()))
    original = ours.node_of[ours.node_of >= 0]
    graph = sparse.csr_array((ours.lower + ours.lower.T)[original][:, original])
    graph.sort_indices()
    arrays = graph.indptr.astype(np.int32), graph.indices.astype(np.int32), np.empty(len(original), np.int32)
    ctypes.CDLL(library).amd_order(len(original), *(ctypes.c_void_p(array.ctypes.data) for array in arrays), None, None)
    theirs = analyse(graph, np.arange(len(original)), order=arrays[2])
    return theirs.nonzeros, theirs.flops


@benchmark
def reml_three_traits() -> Iterator[str]:
    warm("reml", "reml.engine=sparse")
    run = vcest("reml", simulated(**TANGLED, traits=3, missing=0.2), "reml.engine=sparse", "reml.max_iterations=1")
    each = run.seconds / 2
    bound = 3 * run.summary["factor"]["flops"] / dgemm_rate()
    yield (f"2 iterates in {run}; each is {each / bound:.2f} times its flop bound of {bound:.1f} s; {profile(run)}")


@benchmark
def renumber() -> Iterator[str]:
    """Renumbering beside the time that pandas takes to read the same files, and its growth to 10 million animals."""
    warm("renumber")
    folder = simulated(animals=1_000_000, traits=1)
    ours = vcest("renumber", folder, trials=3)
    yield f"1 million: {ours}; {profile(ours)}"
    for label, types in (("as text", dict.fromkeys(["animal", "sire", "dam"], str)), ("as integers", None)):

        def read(types: dict | None = types) -> object:
            return [pd.read_csv(folder / name, sep="\t", dtype=types) for name in ("pedigree.txt", "records.txt")]

        peer = min(seconds_of(read) for _ in range(3))
        yield (f"pandas reads the files, IDs {label}, in {peer:.2f} s; ours is {ours.seconds / peer:.1f} times that")
    large = vcest("renumber", simulated(animals=10_000_000, traits=1), trials=2)
    yield f"10 million: {large}, {large.seconds / ours.seconds:.1f} times 1 million; {profile(large)}"


@benchmark
def small_run() -> Iterator[str]:
    folder = simulated(animals=1000, genotyped=300, missing=0.2, missing_calls=0.002)
    with tempfile.TemporaryDirectory() as empty:
        first = vcest("reml", folder, NUMBA_CACHE_DIR=empty)
        second = vcest("reml", folder, trials=3, NUMBA_CACHE_DIR=empty)
    yield (f"two-trait single-step REML on 1,000 animals: {second}; first ever {first}")
