"""The solvers that need no G, and marker effects."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys, seeds, write_plink
from hypothesis import given, settings
from numpy.testing import assert_allclose
from textbook import Textbook, marker_design

from vcest import InputError, run_blup
from vcest.blup import relaxed
from vcest.linalg.unsymmetric import bicgstab
from vcest.pedigree import a22
from vcest.runtime.errors import ConvergenceError

SINGLE_STEP = ["regression", "low_rank", "groups", "no_inbreeding", "metafounders", "negative_shift", "maternal", "apy"]
FORMS = [(name, form) for name in SINGLE_STEP for form in ("regular", "extended", "iterative", "markers")][:-1]


def solutions(case, keys, *overrides):
    return run_blup(case.parameters(keys, *overrides), checkpoint=True).tables["solutions"]


@pytest.mark.parametrize(("name", "form"), [*FORMS, ("genomic", "markers"), ("complete_genomic", "regular")])
@settings(max_examples=2)
@given(seed=seeds)
def test_each_form_is_within_its_tolerance_of_the_direct_solution(folder, name, form, seed):
    case = make_case(folder(), seed)
    keys = model_keys(name, case, seed)
    direct = solutions(case, keys, "blup.solver=direct")
    found = run_blup(case.parameters(keys, "blup.solver=pcg", f"blup.single_step={form}"))
    assert found.converged
    assert_allclose(found.tables["solutions"].solution, direct.solution, atol=2e-4)


def test_large_pedigree_blocks_are_solved_by_iteration(case, monkeypatch):
    keys = model_keys("maternal", case)
    direct = solutions(case, keys)
    monkeypatch.setattr(a22, "MOST_FACTOR_BYTES", 0)
    assert_allclose(solutions(case, keys, "blup.single_step=markers").solution, direct.solution, atol=2e-4)
    monkeypatch.undo()
    monkeypatch.setattr(relaxed, "MOST_EQUATIONS", 0)
    assert_allclose(solutions(case, keys, "blup.single_step=iterative").solution, direct.solution, atol=2e-4)


def test_markers_need_no_blending_even_if_g_is_singular(tmp_path):
    case = make_case(tmp_path, 2, markers=10)
    keys = model_keys("complete", case) | {
        "genotypes": {"file": "chip.bed", "min_call_rate": 0, "blend": 0, "tune": "none"}
    }
    book = Textbook(case, keys)
    assert_allclose(
        book.fitted_by(solutions(case, keys, "blup.single_step=markers")), book.fitted(book.given()), atol=2e-4
    )
    with pytest.raises(InputError, match=r"G has no inverse.*Raise genotypes.blend \(now 0\)"):
        solutions(case, keys, "blup.engine=sparse")


def test_a_fixed_relaxation_converges_or_is_refused(case):
    keys = model_keys("complete", case) | {
        "blup": {"single_step": "iterative"},
        "genotypes": {"file": "chip.bed", "blend": 0.3},
    }
    assert_allclose(
        solutions(case, keys, "blup.relaxation=0.5").solution, solutions(case, keys, "blup=null").solution, atol=2e-4
    )
    with pytest.raises(ConvergenceError, match=r"diverges at blup.relaxation 1.9.*must be below"):
        solutions(case, keys, "blup.relaxation=1.9")


@pytest.mark.parametrize("form", ["regular", "extended", "iterative", "markers"])
def test_a_run_cut_short_says_how_far_off_it_is(case, form):
    result = run_blup(
        case.parameters(model_keys("maternal", case), f"blup={{solver: pcg, single_step: {form}, max_iterations: 2}}")
    )
    assert result.summary["status"] == "not_converged"
    assert result.summary["error"] is None if form == "extended" else 1e-4 < result.summary["error"] < np.inf
    assert "may be off by" in result.summary["warnings"][-1]


def test_bicgstab_recovers_from_breakdown():
    turn = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 2]])  # the first residual is orthogonal to its image
    right = np.array([[1.0], [0], [0]])
    found = bicgstab(turn.__matmul__, np.copy, right, np.zeros((3, 1)), 3, 1e-9, 100, lambda *state: None)
    assert found.converged
    assert_allclose(turn @ found.solution, right, atol=1e-9)


@pytest.mark.parametrize("form", ["auto", "regular", "extended", "iterative", "markers"])
def test_marker_effects_from_any_solver(case, form):
    keys = model_keys("complete", case) | {"genotypes": {"file": "chip.bed", "min_call_rate": 0, "tune": "none"}}
    solver = "direct" if form == "auto" else "pcg"
    result = run_blup(
        case.parameters(keys, f"blup={{solver: {solver}, single_step: {form}, marker_effects: true, window: 8}}")
    )
    book, z = Textbook(case, keys), marker_design(case.dosage)
    u = book.table(book.given())["solution"].to_numpy().reshape(3, -1).T[case.genotyped]
    effects = 0.95 * z.T @ np.linalg.solve(book.g, u)
    p = result.tables["markers"].frequency[: z.shape[1]]
    assert_allclose(result.tables["markers"].effect, effects.T.ravel() / np.sqrt(2 * p @ (1 - p)), atol=1e-6)
    windows = result.tables["windows"]
    assert windows.variance[0] == pytest.approx((z[:, :8] @ effects[:8, 0]).var(), rel=1e-3)
    assert_allclose(windows.groupby("trait", observed=True).share.sum(), 1)
    assert (windows.first_marker.str[1:].astype(int) // 20 == windows.last_marker.str[1:].astype(int) // 20).all()


def test_reweighting_is_a_run_with_vanradens_weights(case):
    keys = model_keys("complete", case)
    table = run_blup(case.parameters(keys, "blup.marker_effects=true")).tables["markers"]
    effects, first = table.effect.to_numpy().reshape(3, -1), table[table.trait == "p"]
    weights, pq = (
        1.125 ** (np.sqrt((effects.T**2 / effects.var(1)).mean(1)) - 2),
        first.frequency * (1 - first.frequency),
    )
    pd.DataFrame({"m": first.marker, "w": weights * pq.sum() / (weights @ pq)}).to_csv(
        case.folder / "w.csv", index=False
    )
    assert_allclose(
        solutions(case, keys, "blup.reweight=1").solution,
        solutions(case, keys, "genotypes.weights=w.csv").solution,
        atol=1e-6,
    )


def test_shuffled_genotypes_are_refused(tmp_path):
    case = make_case(tmp_path, 5, animals=120, genotyped=80, markers=300)
    keys = model_keys("complete", case)
    assert "genotypes_out_of_order" not in str(run_blup(case.parameters(keys)).summary["warnings"])
    write_plink(tmp_path / "chip.bed", [case.ids[i] for i in case.genotyped[::-1]], case.dosage)
    with pytest.raises(InputError, match="genotypes_out_of_order"):
        run_blup(case.parameters(keys, "genotypes.conflicts=report"))


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        (
            "apy",
            "blup.single_step=markers",
            "'markers' needs a genomic or single_step group with genotypes.file and no apy",
        ),
        ("one_trait", "blup.single_step=extended", "needs a group with the relationship single_step"),
        ("one_trait", "blup.marker_effects=true", "marker effects need a genomic or single_step group"),
        ("complete", "blup={solver: direct, single_step: markers}", "are both asked for"),
        ("metafounders", "pedigree.groups=[G1]", "metafounders take the place of groups"),
        ("metafounders", "pedigree.file=pedigree.txt", "none of these metafounders"),
        ("negative_shift", "genotypes={file: chip.bed, frequencies: 0.1, tune: shift}", "tuning makes G indefinite"),
        ("apy", "genotypes.apy.core=factor.txt", "30 animals of the core not in the evaluation"),
    ],
)
def test_refusals(case, name, setting, message):
    with pytest.raises(InputError, match=message):
        solutions(case, model_keys(name, case), setting)
