"""Every engine against the dense formulas, at given (co)variances."""

from functools import partial

import numpy as np
import pytest
from cases import COMPLETE, MODELS, make_case, model_keys, seeds
from hypothesis import given, settings
from numpy.testing import assert_allclose
from textbook import Textbook, keyed

from vcest import InputError, run_blup, run_reliability
from vcest.engines.base import Workload, inner_products
from vcest.engines.dense import DenseEngine
from vcest.engines.sampled.monte_carlo import MonteCarloEngine
from vcest.engines.sparse import SparseEngine
from vcest.linalg import tiles
from vcest.linalg.band import BandReduction
from vcest.params.schema.methods import Reml

ROUTES = [(name, route) for name in MODELS for route in ("sparse", "dense")]
ROUTES += [(name, route) for name in COMPLETE for route in ("canonical", "spectral")]


def engines(case, keys, *settings):
    return [plan.method for plan in case.engine_plans(keys, *settings) if plan.exact]


@pytest.mark.parametrize(("name", "route"), ROUTES)
@settings(max_examples=2)
@given(seed=seeds)
def test_likelihood_score_and_information(folder, name, route, seed):
    case = make_case(folder(), seed)
    keys = model_keys(name, case, seed)
    book = Textbook(case, keys)
    rng = np.random.default_rng(seed)
    matrices = book.given()
    changes = [root @ change + change.T @ root for root in matrices for change in [rng.normal(size=root.shape)]]
    alone = [[change * (i == j) for j, change in enumerate(changes)] for i in range(len(changes))]
    p = book.p(matrices)
    f = np.column_stack([book.v(change) @ p @ book.y for change in alone])
    ends = [
        [book.log_likelihood([m + h * c for m, c in zip(matrices, change)]) for h in (1e-6, -1e-6)] for change in alone
    ]
    scales = ["components", "traits"] if route == "sparse" else ["auto"]
    for engine in (
        engine for scale in scales for engine in engines(case, keys, f"reml.engine={route}", f"reml.scale={scale}")
    ):
        evaluation = engine.evaluate(engine.model.given_roots())
        if "groups" not in name:  # which group is set to zero decides a constant
            assert evaluation.log_likelihood == pytest.approx(book.log_likelihood(matrices), abs=1e-7)
        working = np.concatenate(
            [evaluation.working_variates(i, change[None]) for i, change in enumerate(changes)], axis=2
        )
        assert_allclose(evaluation.absorb(working), f.T @ p @ f, rtol=1e-6, atol=1e-7)
        assert_allclose(inner_products(working, evaluation.project(working)), f.T @ p @ f, rtol=1e-6, atol=1e-7)
        traces = [np.vdot(s, change) for s, change in zip(evaluation.traces().matrices, changes)]
        score = (inner_products(working, evaluation.projected)[:, 0] - traces) / 2
        assert_allclose(score, np.subtract(*np.transpose(ends)) / 2e-6, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("name", "route"), [*ROUTES, *((name, "pcg") for name in MODELS)])
@settings(max_examples=2)
@given(seed=seeds)
def test_solutions(folder, name, route, seed):
    case = make_case(folder(), seed)
    keys = model_keys(name, case, seed)
    book = Textbook(case, keys)
    choice = ["blup.solver=pcg", "blup.tolerance=1e-8"] if route == "pcg" else [f"blup.engine={route}"]
    solutions = run_blup(case.parameters(keys, *choice)).tables["solutions"]
    assert_allclose(book.fitted_by(solutions), book.fitted(book.given()), atol=1e-7)
    if "groups" not in name:
        expected = book.table(book.given())["solution"]
        found = keyed(solutions)["solution"]
        assert_allclose(found.reindex(expected.index, fill_value=0), expected, atol=1e-7)


@pytest.mark.parametrize(("name", "route"), [pair for pair in ROUTES if pair[1] != "spectral"])
@settings(max_examples=2)
@given(seed=seeds)
def test_reliabilities(folder, name, route, seed):
    case = make_case(folder(), seed)
    keys = model_keys(name, case, seed)
    found = keyed(run_reliability(case.parameters(keys, f"reliability.engine={route}")).tables["reliabilities"])
    book = Textbook(case, keys)
    expected = book.table(book.given()).drop(["permanent", "litter"], errors="ignore")
    assert len(found) == len(expected)
    assert_allclose(found.loc[expected.index, ["pev", "reliability"]], expected[["pev", "reliability"]], atol=1e-7)


def test_engines_agree_with_unknown_parent_groups(case):
    found = engines(case, model_keys("complete_groups", case))
    evaluations = [engine.evaluate(engine.model.given_roots()) for engine in found]
    assert len(evaluations) == 5
    assert np.ptp([evaluation.log_likelihood for evaluation in evaluations]) < 1e-8
    for evaluation in evaluations[1:]:
        assert_allclose(evaluation.solutions()[-1], evaluations[0].solutions()[-1], atol=1e-8)
    errors = [evaluation.error_covariances([0])[0] for evaluation in evaluations[:4]]
    assert np.ptp(errors, axis=0).max() < 1e-8


@given(seed=seeds)
def test_band_reduction_is_a_similarity(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 60)
    width = rng.integers(1, 12)
    matrix = rng.normal(size=(n, n))
    matrix += matrix.T
    reduction = BandReduction(matrix.copy(), width)
    q = reduction.rotate(np.eye(n), back=True)
    band = sum(np.diag(diagonal[: n - d], -d) for d, diagonal in enumerate(reduction.band))
    assert_allclose(reduction.rotate(q), np.eye(n), atol=1e-12)
    assert_allclose(np.tril(q.T @ matrix @ q), band, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "setting", "why"),
    [
        ("one_trait", "reml.engine=canonical", "exactly one random group, and the model has 2"),
        ("regression", "reml.engine=spectral", "one random term with one coefficient"),
        ("low_rank", "reml.engine=canonical", "complete records, and .* lack a trait"),
        ("complete", "reml={engine: spectral, solver: pcg}", "belong to the sparse engine"),
    ],
)
def test_a_forced_engine_says_why_it_cannot(case, name, setting, why):
    with pytest.raises(InputError, match=why):
        engines(case, model_keys(name, case), setting)


@pytest.mark.parametrize(("name", "route"), [("unequal", "dense"), ("complete_factor", "spectral")])
def test_large_matrices_go_through_tiles(case, monkeypatch, name, route):
    engine = engines(case, model_keys(name, case), f"reml.engine={route}")[0]
    model = engine.model
    untiled = engine.evaluate(model.given_roots())
    expected = untiled.traces().matrices
    for constant in ("LARGEST_UNTILED", "PANEL", "SMALLEST_TILE"):
        monkeypatch.setattr(tiles, constant, 5)
    tiled = engines(case, model_keys(name, case), f"reml.engine={route}")[0].evaluate(model.given_roots())
    assert tiled.log_likelihood == pytest.approx(untiled.log_likelihood, abs=1e-9)
    for ours, theirs in zip(tiled.traces().matrices, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
    assert_allclose(tiled.solutions()[-1], untiled.solutions()[-1], atol=1e-9)


@pytest.mark.parametrize("route", ["sparse", "dense", "canonical", "spectral"])
def test_an_evaluation_can_be_asked_in_any_order(case, route):
    engine = engines(case, model_keys("complete", case), f"reml.engine={route}")[0]
    model = engine.model
    evaluation = engine.evaluate(model.given_roots())
    variates = evaluation.working_variates(0, np.eye(3)[None])
    information = evaluation.absorb(variates)
    traces = evaluation.traces().matrices
    assert_allclose(evaluation.absorb(variates), information)
    assert_allclose(evaluation.traces().matrices, traces)


@pytest.mark.parametrize(
    "make", [partial(SparseEngine, components=True), DenseEngine, partial(MonteCarloEngine, settings=Reml())]
)
def test_an_engine_needs_no_plan_first(case, make):
    keys = model_keys("maternal", case)
    model = case.model(keys)
    work = Workload("reml", [4])
    planned = make(model)
    planned.cost(work)
    assert make(model).reason(work) == planned.reason(work)
    solutions = make(model).evaluate(model.given_roots()).solutions()
    book = Textbook(case, keys)
    fitted = model.fitted_values(solutions)[model.observations.observed]
    assert_allclose(fitted, book.fitted(book.given()), atol=5e-3)
