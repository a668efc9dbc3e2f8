import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vcest.runtime.arrays import all_but


@given(size=st.integers(1, 30), count=st.integers(0, 40), seed=st.integers(0, 1000))
def test_all_but_is_the_set_difference(size, count, seed):
    members = np.random.default_rng(seed).integers(size, size=count)
    assert all_but(members, size).tolist() == sorted(set(range(size)) - set(members))
