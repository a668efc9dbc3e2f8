"""Tables that are written in many pieces, on several threads."""

import errno
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcest.io.tables import writing
from vcest.io.tables.writing import format_lines
from vcest.runtime import threads


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(writing, "ROWS_IN_A_PIECE", 2)
    monkeypatch.setattr(threads, "_limit", 3)


@pytest.mark.parametrize("rows", [0, 1, 24, 25, 101])
def test_the_rows_are_written_once_and_in_order(rows):
    handle = io.BytesIO()
    writing.write_rows(handle, [pa.array(range(rows), pa.int64())])
    assert handle.getvalue().decode() == "".join(f"{row}\n" for row in range(rows))


def test_a_disk_that_is_full_for_one_batch_fails_the_table():
    class FullOnce(io.BytesIO):
        batches = 0

        def writelines(self, lines):
            self.batches += 1
            if self.batches == 2:
                raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space left"):
        writing.write_rows(FullOnce(), [pa.array(range(101))])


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
