"""Numbers as they are written."""

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from vcest.io.tables.lines import format_lines


@given(
    st.lists(
        st.floats(allow_infinity=False)
        | st.decimals(-1e9, 1e9, places=4).map(float)
        | st.integers(-(10**12), 10**12).map(float),
        min_size=1,
    )
)
def test_written_numbers_read_back_exactly(values):
    lines = format_lines([pa.array(values, from_pandas=True, type=pa.float64())]).tobytes().decode().split()
    np.testing.assert_array_equal([float(cell.replace("NA", "nan")) for cell in lines], values)
