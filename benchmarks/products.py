"""Products with the packed genotypes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.harness import benchmark, seconds_of, simulated
from benchmarks.solvers import MEDIUM
from vcest import load_parameters
from vcest.inputs.sources import Sources
from vcest.runtime.blas_threads import one_blas_thread


@benchmark
def packed() -> Iterator[str]:
    """Z (Z'V), in billions of calls times columns a second."""
    parameters = load_parameters(simulated(**MEDIUM, traits=1) / "params.yaml", ["genotypes.min_maf=0"])
    g = Sources(parameters).files.genomic

    def multiply(values: np.ndarray, single: bool) -> np.ndarray:
        return g.products.z_times(g.products.zt_times(values, single=single), single=single)

    for columns in (1, 4, 16):
        values = np.random.default_rng(0).normal(size=(g.size, columns))
        work = 2 * values.size * len(g.z.used) / 1e9
        with one_blas_thread():  # as in every job
            single, double = (
                work / min(seconds_of(partial(multiply, values, is_single)) for _ in range(8))
                for is_single in (True, False)
            )
        yield f"{columns} columns: {single:.0f} in single precision, {double:.0f} in double"
