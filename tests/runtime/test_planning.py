"""Choosing a method by its cost."""

import pytest
from threaded import use_threads

from vcest.runtime import cost, journal, memory
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.planning import Plan, choose
from vcest.runtime.speed import Slowness


@pytest.mark.parametrize(
    ("exact", "approximate", "patience", "chosen"),
    [
        (290, 1, 300, "exact"),
        (310, 1, 300, "rough"),
        (3000, 310, 300, "exact"),
        (3000, 290, 300, "rough"),
        (3000, 1, 3600, "exact"),
        (100_000, 50_000, 300, "rough"),
        (100_000, 200_000, 300, "exact"),
    ],
)
def test_an_exact_method_gives_way_if_it_is_long_and_far_slower(exact, approximate, patience, chosen):
    plans = [Plan("exact", None, Cost(exact), "", patience=patience), Plan("rough", None, Cost(approximate), "", False)]
    with journal.recording() as record:
        assert choose(plans, "the job", "").name == chosen
    assert any("which is not exact" in warning for warning in record.warnings) == (chosen == "rough")


def test_threads_change_the_forecast_and_not_the_costs(monkeypatch):
    costs = []
    forecasts = []
    monkeypatch.setattr(cost, "cores", lambda: 64)
    for count in (1, 64, 128):
        use_threads(monkeypatch, count)
        costs.append(arithmetic(1e12) + cost.passes(1e10))
        forecasts.append(costs[-1].seconds_here)
    assert costs[0] == costs[1]
    assert 16 < forecasts[0] / forecasts[1] < 64
    assert forecasts[2] == forecasts[1]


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
    monkeypatch.setattr(cost, "thread_count", lambda: cost.NOMINAL_THREADS)
    products = Plan("products", None, arithmetic(1e12), "")
    passes = Plan("passes", None, Cost(2 * products.cost.seconds), "")
    assert (products.cost + passes.cost).seconds_here == pytest.approx(14 * products.cost.seconds)
    assert choose([products, passes], "the job", "") is products
