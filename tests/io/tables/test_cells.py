"""Copying the cells of a text."""

from pathlib import Path

import numpy as np
import pytest

from vcest.io.tables import cells

WORDS = ["bull" * (k % 4) for k in range(1, 51)]  # every fourth is empty


@pytest.fixture
def row():
    return cells.split(Path("herd.csv"), ",".join(WORDS).encode(), 0, 1, ",", 1)


@pytest.mark.parametrize("count", [0, 1, 5, 200])
def test_the_cells_come_in_the_order_asked_for(row, count):
    numbers = np.random.default_rng(count).integers(len(WORDS), size=count)
    assert row.take(numbers).to_pylist() == [WORDS[number] for number in numbers]


def test_a_cell_that_does_not_exist_is_an_error(row):
    with pytest.raises(IndexError):
        row.take(np.arange(len(WORDS) + 1))
