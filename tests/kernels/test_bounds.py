"""The mode in which pointers check their bounds."""

import os
import subprocess
import sys

import pytest

KERNELS = """
import numpy as np
from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.kernels.vectors import load, store

@kernel
def read(values, place):
    return at(values, place)[1]

@kernel
def write(values, place):
    at(values, place)[1] = 0

@kernel
def copy_pair(values, place):
    store(at(values, 0), load(at(values, place), 2))

values = np.arange(8.0)[:4]
for place in (2, 3, -2):
    try:
        {name}(values, place)
        print("inside")
    except IndexError:
        print("outside")
"""


@pytest.mark.parametrize("name", ["read", "write", "copy_pair"])
def test_a_pointer_past_either_end_raises(tmp_path, name):
    (tmp_path / "probe.py").write_text(KERNELS.format(name=name))
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, tmp_path / "probe.py"], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["inside", "outside", "outside"], done.stderr
