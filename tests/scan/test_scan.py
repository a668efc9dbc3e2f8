from dataclasses import replace

import numpy as np
import pytest
from cases import make_case, seeds, write_triplets
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.stats import chi2

from vcest import InputError, run_reml, run_scan
from vcest.params.schema.methods import Reml
from vcest.scan import bootstrap
from vcest.scan.general import GeneralFitter, _GeneralReplicates
from vcest.scan.low_rank import Problem
from vcest.scan.positions import matrix_root
from vcest.scan.rotated import RotatedFitter, _RotatedReplicates

POLYGENIC = {"polygenic": {"terms": ["animal"], "relationship": "pedigree"}}
BACKGROUNDS = [{}, POLYGENIC, POLYGENIC | {"own": {"terms": ["animal"]}}]


@pytest.fixture
def case(tmp_path):
    case = make_case(tmp_path, 3, animals=80, records=150, genotyped=60, markers=50)
    rng = np.random.default_rng(0)
    lines = ["name file form chromosome position"]
    for number in range(5):
        z = rng.normal(size=(80, 4))
        form = ["factor", "matrix"][number % 2]
        if number < 2:
            case.records["p"] += 0.4 * z[[case.ids.index(name) for name in case.records.animal]].sum(1)
        write_triplets(tmp_path / f"matrix{number}.txt", case.ids, z @ z.T)
        (tmp_path / f"factor{number}.txt").write_text(
            "".join(f"{i} {' '.join(map(str, row))}\n" for i, row in zip(case.ids, z))
        )
        lines.append(f"P{number} {form}{number}.txt {form} 1 {10 * number}")
    (tmp_path / "positions.txt").write_text("\n".join(lines))
    case.save_records()
    return case


def keys(random, **scan):
    scan = {"class": "animal", "plot": False} | ({} if "window" in scan else {"positions": "positions.txt"}) | scan
    return {
        "data": {"file": "records.csv", "weight": "w"},
        "traits": ["p"],
        "fixed": ["herd"],
        "random": random,
        "scan": scan,
    }


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_each_position_agrees_with_reml(case, background):
    result = run_scan(case.parameters(keys(background)))
    null = run_reml(case.parameters(keys(background))).summary["log_likelihood"]
    assert result.summary["log_likelihood"] == pytest.approx(null, abs=1e-5)
    for number, row in result.tables["scan"].iterrows():
        qtl = {"qtl": {"terms": ["animal"], "relationship": {"matrix": f"matrix{number}.txt"}}}
        fit = run_reml(case.parameters(keys(qtl | background)))
        variances = fit.tables["variances"].estimate
        assert row["rank"] == 4
        assert row.log_likelihood == pytest.approx(fit.summary["log_likelihood"], abs=1e-5)
        assert_allclose([row.variance, row.residual], variances.iloc[[0, -1]], rtol=1e-3)
        assert row.p_value == pytest.approx(
            chi2.sf(2 * (row.log_likelihood - null), 1) / 2 if row.variance else 1, rel=1e-3
        )


@given(seed=seeds)
def test_score_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    problem = Problem(rng.normal(size=30), rng.normal(size=(30, seed % 5)), rng.random(30), 3)
    x = rng.uniform(0.2, 1, 3)
    v = x[0] * problem.z @ problem.z.T + np.diag(x[1] * problem.d + x[2])
    value, score, _ = problem.derivatives(x)
    assert value == pytest.approx(
        -(np.linalg.slogdet(v)[1] + 3 * np.log(x[2]) + problem.y @ np.linalg.solve(v, problem.y)) / 2
    )
    ends = np.array([[problem.derivatives(x + sign * h)[0] for sign in (1, -1)] for h in 1e-6 * np.eye(3)])
    assert_allclose(score, (ends[:, 0] - ends[:, 1]) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("background", BACKGROUNDS[:2])
def test_screening_finds_each_replicates_true_peak(case, background):
    fitter = RotatedFitter(case.model(keys(background)), Reml())
    rng = np.random.default_rng(1)
    factors = [fitter.prepare(rng.normal(size=(150, 6))) for _ in range(8)]
    replicates = fitter.simulate(25, rng)
    every = [[replicates.fit(z, number).log_likelihood for z in factors] for number in range(25)]
    expected = 2 * (np.max(every, axis=1) - [null.log_likelihood for null in replicates.nulls()])
    largest, converged = bootstrap.largest_ratios(replicates, factors)
    assert_allclose(largest, expected, atol=1e-4)
    assert converged


def test_both_methods_fit_alike_and_can_simulate_first(case):
    model = case.model(keys(POLYGENIC))
    z = np.random.default_rng(1).normal(size=(150, 3))
    z[:, 0] += model.observations.y[:, 0] / 4
    estimates = []
    for fitter in (RotatedFitter(model, Reml()), GeneralFitter(model, Reml())):
        nulls = [null.log_likelihood for null in fitter.simulate(2, np.random.default_rng(2)).nulls()]
        assert_allclose(nulls, fitter.fit_null().log_likelihood, atol=4 * np.sqrt(150 / 2))
        estimate = fitter.fit(fitter.prepare(z))
        estimates.append([estimate.variance, estimate.residual, estimate.log_likelihood])
    assert estimates[0][0] > 0
    assert_allclose(*estimates, rtol=1e-4)


def test_bootstrap_thresholds_and_plot(case):
    first, again = (run_scan(case.parameters(keys(POLYGENIC, bootstrap=99, plot=True))) for _ in range(2))
    table = first.tables["scan"]
    limit = first.tables["scan_thresholds"].set_index("level").lrt[0.05]
    assert table.equals(again.tables["scan"])
    assert (
        (table.lrt > limit).tolist() == (table.adjusted_p_value <= 0.05).tolist() == [True, True, False, False, False]
    )
    assert first.files["scan.png"].startswith(b"\x89PNG")


def test_bootstrap_with_a_general_background(case):
    result = run_scan(case.parameters(keys(BACKGROUNDS[2], bootstrap=1)))
    assert result.summary["method"] == "general"
    assert result.tables["scan"].adjusted_p_value[0] == 0.5


@pytest.mark.parametrize(
    ("background", "replicates"), [(POLYGENIC, _RotatedReplicates), (BACKGROUNDS[2], _GeneralReplicates)]
)
def test_a_replicate_that_does_not_converge_fails_the_scan(case, monkeypatch, background, replicates):
    fit = replicates.fit
    monkeypatch.setattr(replicates, "fit", lambda *arguments: replace(fit(*arguments), converged=False))
    result = run_scan(case.parameters(keys(background, bootstrap=1)))
    assert (result.tables["scan"].status == "ok").all() and result.summary["status"] == "not_converged"
    assert "of the bootstrap did not converge" in str(result.summary["warnings"])


def test_windows_stay_on_their_chromosome_and_traits_go_alone(case):
    settings = keys({}, window=10, step=10) | {"traits": ["p", "a"]}
    table = run_scan(case.parameters(settings)).tables["scan"]
    ends = table.name.str.extract(r"m(\d+)-m(\d+)").astype(int) // 25
    assert (ends[0] == ends[1]).all()
    assert table.trait.value_counts().tolist() == [6, 6]
    assert_allclose(table.lrt[6:], run_scan(case.parameters(settings | {"traits": ["a"]})).tables["scan"].lrt)


def test_truncation_is_reported(case):
    result = run_scan(case.parameters(keys({}, truncate=0.9)))
    assert (result.tables["scan"]["rank"] < 4).all()
    assert result.tables["scan"].trace_kept.between(0.25, 0.8).all()
    assert "scan.truncate keeps ranks" in result.summary["warnings"][-1]


def test_a_few_eigenvalues_of_a_large_matrix():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300)))[0]
    values = 0.95 ** np.arange(300)
    root = matrix_root(axes * values @ axes.T, 0.6, "")
    assert_allclose(root @ root.T, axes[:, :16] * values[:16] @ axes[:, :16].T, atol=1e-9)


def test_a_position_that_fails_is_marked_and_the_rest_kept(case):
    result = run_scan(case.parameters(keys({}), "reml.max_iterations=1"))
    assert not result.converged
    assert set(result.tables["scan"].status) == {"ok", "not_converged"}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ids, m: (ids, m - 2 * np.eye(80)), "position P1: .*not positive semi-definite"),
        (lambda ids, m: ([f"x{name}" for name in ids], m), "position P1: it lacks .* recorded IDs"),
    ],
)
def test_a_bad_matrix_names_its_position(case, spoil, message):
    write_triplets(case.folder / "matrix1.txt", *spoil(case.ids, np.eye(80) + 1))
    with pytest.raises(InputError, match=message):
        run_scan(case.parameters(keys({})))


def test_an_unsymmetric_matrix_names_its_position(case):
    with (case.folder / "matrix3.txt").open("a") as handle:
        handle.write(f"{case.ids[0]} {case.ids[1]} 99\n")
    with pytest.raises(InputError, match=r"position P3: .*must be symmetric"):
        run_scan(case.parameters(keys({})))
