"""Choosing a method by its cost."""

import pytest

from vcest.runtime import cost, memory, planning
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import ResourceError
from vcest.runtime.planning import Plan, choose
from vcest.runtime.speed import Slowness


def test_temporary_files_must_fit_their_folder(monkeypatch):
    monkeypatch.setattr(planning, "_free_disk", lambda: 1 << 30)
    quick = Plan("quick", None, Cost(1) + Cost(disk=4 << 30), "a spill")
    slow = Plan("slow", None, Cost(9), "no spill")
    assert "4.0G of temporary files" in str(quick)
    assert choose([quick, slow], "the job", "") is slow
    with pytest.raises(ResourceError, match=r"the job needs about 4\.0G in .* but 1\.0G are free\. Set TMPDIR"):
        choose([quick], "the job", "")


def test_the_forecast_of_memory_stays_as_it_was_made(monkeypatch):
    plan = Plan("only", None, Cost(1, peak=1e6), "")
    expected = plan.forecast["memory"]
    monkeypatch.setattr(memory, "peak", lambda: 2 * expected)
    assert plan.forecast["memory"] == expected


def test_a_long_forecast_rests_on_more_trials(monkeypatch):
    asked = []

    def slowness(trials):
        asked.append(trials)
        return Slowness(products=1, passes=3)

    monkeypatch.setattr(cost, "machine_slowness", slowness)
    assert [Cost(seconds).seconds_here for seconds in (0.5, 10, 1000)] == [0.5, 30, 3000]
    for_short, for_long = asked
    assert for_long > 10 * for_short


def test_the_machine_changes_the_forecast_and_not_the_choice(monkeypatch):
    monkeypatch.setattr(cost, "machine_slowness", lambda trials: Slowness(products=10, passes=2))
    products = Plan("products", None, arithmetic(1e12), "")
    passes = Plan("passes", None, Cost(2 * products.cost.seconds), "")
    assert (products.cost + passes.cost).seconds_here == pytest.approx(14 * products.cost.seconds)
    assert choose([products, passes], "the job", "") is products
