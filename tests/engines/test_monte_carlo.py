from functools import partial

import numpy as np
import pytest
from cases import MODELS, make_case, model_keys
from numpy.testing import assert_allclose
from textbook import Textbook

from vcest import InputError, run_reml
from vcest.engines.sampled import monte_carlo
from vcest.mme.pcg.solver import PcgSolver
from vcest.reml.checkpoint import RemlCheckpoint
from vcest.runtime.errors import ConvergenceError

KEYS = {
    "traits": ["a", "b"],
    "fixed": ["herd"],
    "random": {"genetic": {"terms": ["animal"], "relationship": "single_step"}},
}
SAMPLED = "reml.engine=monte_carlo"


@pytest.fixture
def large(tmp_path):
    return make_case(tmp_path, 5, animals=200, records=500, genotyped=50, markers=150)


@pytest.mark.parametrize("name", MODELS)
def test_sampled_traces_are_unbiased(case, name):
    keys = model_keys(name, case)
    book = Textbook(case, keys)
    engine = case.engine_plans(keys, SAMPLED, "reml.samples=324")[0].method
    model = engine.model
    while engine.can_refine:
        engine.refine(1.0)
    evaluation = engine.evaluate(model.given_roots())
    matrices = book.given()
    for number, samples in enumerate(evaluation.traces().samples):
        change = [np.ones(m.shape) * (i == number) for i, m in enumerate(matrices)]
        sums = samples.sum((1, 2))
        assert abs(sums.mean() - np.vdot(book.p(matrices), book.v(change))) < 4 * sums.std() / 18


def test_estimates_agree_with_the_exact_ones_and_state_their_error(large):
    exact = run_reml(large.parameters(KEYS)).tables["variances"]
    result = run_reml(large.parameters(KEYS, SAMPLED))
    sampled = result.tables["variances"]
    assert result.converged
    assert result.summary["log_likelihood"] is None
    assert ((sampled.estimate - exact.estimate).abs() < 0.3 * exact.se).all()
    assert (sampled.mc_error < 0.1 * sampled.se).all()
    assert_allclose(sampled.se, exact.se, rtol=0.1)
    assert "mc_error" in result.tables["derived"]


def test_the_expected_information_is_unbiased(case):
    keys = model_keys("groups", case)
    book = Textbook(case, keys)
    p = book.p(book.given())
    changes = [book.v([np.eye(2) * (i == number) for i in range(2)]) for number in range(2)]
    samples = []
    for seed in range(12):
        engine = case.engine_plans(keys, SAMPLED, "reml.samples=24", f"reml.seed={seed}")[0].method
        evaluation = engine.evaluate(engine.model.given_roots())
        evaluation.traces()
        samples.append(evaluation.expected_products([(0, np.eye(2)[None]), (1, np.eye(2)[None])]))
    expected = [[np.vdot(p @ one, other @ p) for one in changes] for other in changes]
    assert (np.abs(np.mean(samples, axis=0) - expected) < 4 * np.std(samples, axis=0) / np.sqrt(12)).all()


def test_the_limit_of_the_error_sets_the_samples(large):
    loose, default = (run_reml(large.parameters(KEYS, SAMPLED, *more)) for more in (["reml.mc_limit=0.25"], []))
    assert (loose.tables["variances"].mc_error < 0.25 * loose.tables["variances"].se).all()
    assert 3 * loose.summary["samples"] < default.summary["samples"]
    assert default.summary["mc_limit"] == 0.1


def test_the_seed_decides_the_answer(large):
    runs = [run_reml(large.parameters(KEYS, SAMPLED, "reml.samples=12", f"reml.seed={seed}")) for seed in (1, 1, 2)]
    first, again, other = (run.tables["variances"].estimate.tolist() for run in runs)
    assert first == again != other


def test_a_variance_of_zero_stays_in_the_parameter_space(large):
    large.records["a"] = large.records.p - large.records.groupby("animal").p.transform("mean")
    large.save_records()
    result = run_reml(large.parameters(KEYS, SAMPLED, "traits=a"))
    assert result.converged
    assert result.tables["variances"].estimate[0] == 0


def test_a_failed_inner_solve_is_no_trace(large, monkeypatch):
    monkeypatch.setattr(monte_carlo, "PcgSolver", partial(PcgSolver, max_iterations=2))
    with pytest.raises(ConvergenceError, match="an inner solve with the equations did not converge in 2 iterations"):
        run_reml(large.parameters(KEYS, SAMPLED))


@pytest.mark.parametrize("engine", ["sparse", "dense", "monte_carlo"])
def test_a_killed_run_resumes_to_the_same_answer(large, monkeypatch, engine):
    parameters = large.parameters(KEYS, f"reml.engine={engine}", "reml.samples=12")
    save = RemlCheckpoint.save
    whole = run_reml(parameters)

    def save_and_die(self, state):
        save(self, state)
        if len(state.history) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(RemlCheckpoint, "save", save_and_die)
    with pytest.raises(KeyboardInterrupt):
        run_reml(parameters, checkpoint=True)
    with pytest.raises(InputError, match=r"made from other inputs: the key fixed\.0\.class changed"):
        run_reml(large.parameters(KEYS, f"reml.engine={engine}", "reml.samples=12", "fixed=[sex]"), resume=True)
    resumed = run_reml(parameters, resume=True)
    assert_allclose(resumed.tables["variances"].estimate, whole.tables["variances"].estimate, rtol=1e-10)
    assert resumed.summary["iterations"] == whole.summary["iterations"]
    large.records.loc[0, "a"] = 0
    large.save_records()
    with pytest.raises(InputError, match=r"made from other inputs: .*records\.csv changed"):
        run_reml(parameters, resume=True)
    assert "reml.checkpoint.npz" not in resumed.write(parameters.results) + [
        p.name for p in parameters.results.iterdir()
    ]
