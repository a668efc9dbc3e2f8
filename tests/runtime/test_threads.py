"""The parallel map."""

import threading

import pytest

from vcest.runtime import threads
from vcest.runtime.threads import parallel, shares, threads_here


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "_limit", 3)


def test_items_run_at_the_same_time_and_come_back_in_order():
    barrier = threading.Barrier(3, timeout=60)

    def meet(item):
        barrier.wait()
        return item, threads_here(), parallel(str, [1, 2])

    assert parallel(meet, "abc") == [(item, 1, ["1", "2"]) for item in "abc"]
    assert threads_here() == 3


def test_the_first_failure_is_raised():
    with pytest.raises(ValueError, match="'x'"):
        parallel(int, ["1", "x", "y", "2"])


def test_shares_cover_everything_and_are_not_too_short():
    assert shares(10, 1) == [slice(0, 3), slice(3, 6), slice(6, 10)]
    assert shares(10, 5) == [slice(0, 5), slice(5, 10)]
    assert shares(0, 5) == [slice(0, 0)]
    assert shares(10, 1, most=2) == [slice(0, 5), slice(5, 10)]
