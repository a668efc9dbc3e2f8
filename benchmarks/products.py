"""Products with the packed genotypes."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import BASELINE, benchmark, simulated
from benchmarks.solvers import MEDIUM

_TODAY = """
from functools import partial
from vcest.inputs.sources import Sources
products = Sources(parameters).files.genomic.products
pairs = {name: [partial(product, single=name == "single") for product in (products.z_times, products.zt_times)]
         for name in ("double", "single")}
"""
_FIRST_VERSION = """
from vcest.genomic.products import Products
from vcest.model.sources import Sources
products = Products(Sources(parameters).markers)
pairs = {"double": [products.to_animals, products.to_markers]}
"""
_SCRIPT = """
import json, timeit, numpy, vcest
parameters = vcest.load_parameters("params.yaml", ["genotypes.min_maf=0"])
{set_up}
rates = dict()
for name, (z_times, zt_times) in pairs.items():
    for columns in (1, 4, 16):
        values = numpy.random.default_rng(0).normal(size=({animals}, columns))
        seconds = min(timeit.repeat(lambda: z_times(zt_times(values)), number=1, repeat=8))
        rates[name + str(columns)] = 2 * {animals} * len(zt_times(values)) * columns / seconds / 1e9
print(json.dumps(rates))
"""


def _rates(python: str | Path, set_up: str, environment: dict[str, str]) -> dict[str, float]:
    """In billions of calls times columns a second, for Z (Z'V)."""
    script = _SCRIPT.format(set_up=set_up, animals=MEDIUM["genotyped"])
    folder = simulated(**MEDIUM, traits=1)
    done = subprocess.run([python, "-c", script], cwd=folder, env=environment, capture_output=True, check=True)
    return json.loads(done.stdout)


@benchmark
def packed() -> Iterator[str]:
    """The baseline has to be version 0.1.0 here, since the script names its modules."""
    ours = _rates(sys.executable, _TODAY, os.environ | {"OPENBLAS_NUM_THREADS": "1"})  # as in every job
    theirs = _rates(Path(BASELINE).with_name("python"), _FIRST_VERSION, {}) if BASELINE else None
    for columns, target in ((1, 3), (4, 3), (16, 7)):
        single = ours[f"single{columns}"]
        double = ours[f"double{columns}"]
        line = f"{columns} columns: {single:.0f} billion a second in single precision, {double:.0f} in double"
        if theirs:
            baseline = theirs[f"double{columns}"]
            line += f"; {single / baseline:.1f} and {double / baseline:.1f} times the baseline (target {target})"
        yield line
