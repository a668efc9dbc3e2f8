"""Copying the cells of a text on several threads."""

from pathlib import Path

import numpy as np
import pytest

from vcest.io.tables import cells
from vcest.runtime import threads

WORDS = ["bull" * (k % 4) for k in range(1, 51)]  # every fourth is empty


@pytest.fixture
def row(monkeypatch):
    monkeypatch.setattr(cells, "_LEAST_CELLS_FOR_A_THREAD", 2)
    monkeypatch.setattr(threads, "_limit", 3)
    monkeypatch.setattr(threads, "_least_of_ranks", None)
    return cells.split(Path("herd.csv"), ",".join(WORDS).encode(), 0, 1, ",", 1)


@pytest.mark.parametrize("count", [0, 1, 5, 200])
def test_the_threads_copy_the_cells_in_the_order_asked_for(row, count):
    numbers = np.random.default_rng(count).integers(len(WORDS), size=count)
    assert row.take(numbers).to_pylist() == [WORDS[number] for number in numbers]


def test_any_thread_reports_a_cell_that_does_not_exist(row):
    with pytest.raises(IndexError, match="lacks one of the columns"):
        row.take(np.arange(len(WORDS) + 1))
