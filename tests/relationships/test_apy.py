"""The algorithm for proven and young."""

import numpy as np
import pytest
from cases import make_case, model_keys
from numpy.testing import assert_allclose
from textbook import Textbook, marker_design, with_apy

from vcest import InputError, run_blup, run_make_g
from vcest.inputs.sources import Sources
from vcest.relationships.apy import core as apy_core
from vcest.relationships.apy import matrix as apy


def solutions(case, keys, *overrides):
    return run_blup(case.parameters(keys, *overrides)).tables["solutions"]


def test_apy_is_saved_and_reused_only_for_the_same_inputs(case, monkeypatch, caplog):
    keys = model_keys("apy", case) | {"blup": {"solver": "pcg", "tolerance": 1e-6}}
    expected, made = solutions(case, keys), run_make_g(case.parameters(keys), save=["Ginv"])
    assert_allclose(made.matrices["Ginv"].values, np.linalg.inv(Textbook(case, keys).g), atol=1e-8)
    assert "apy.npz" in made.write(case.folder / "results") and "G" not in made.matrices
    with monkeypatch.context() as patch:
        patch.delattr(apy.Apy, "noncore_rows")
        assert_allclose(solutions(case, keys).solution, expected.solution, atol=1e-7)
    caplog.set_level("INFO", "vcest")
    solutions(case, keys, "genotypes.blend=0.1")
    assert "is from other inputs or damaged" in caplog.text


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_the_factor_in_single_precision_serves_only_where_it_cannot_show(case, caplog, tolerance):
    caplog.set_level("INFO", "vcest")
    keys = model_keys("apy", case) | {"pedigree": {"file": "grouped.txt", "groups": {"prefix": "G"}}}
    iterated = solutions(case, keys, "blup.solver=pcg", f"blup.tolerance={tolerance}")
    assert ("Using pcg (iteration on the data, with APY's factor" in caplog.text) == (tolerance == 1e-4)
    assert_allclose(iterated.solution, solutions(case, keys, "blup.solver=direct").solution, atol=2 * tolerance)


@pytest.mark.parametrize("route", ["blup.engine=sparse", "blup.engine=dense", "blup.solver=pcg"])
def test_apy_for_plain_gblup(case, route):
    keys = model_keys("complete_genomic", case) | {
        "genotypes": {"file": "chip.bed", "min_call_rate": 0, "apy": {"core": "core.txt"}}
    }
    book = Textbook(case, keys)
    book.groups["genetic"].k = with_apy(book.groups["genetic"].k, np.arange(0, 20, 3))
    assert_allclose(book.fitted_by(solutions(case, keys, route)), book.fitted(book.given()), atol=2e-4)
    with pytest.raises(InputError, match="the core explains all of animal"):
        solutions(case, keys, route, "genotypes.apy.core=19")


def test_an_automatic_core_explains_98_percent(tmp_path, monkeypatch):
    case = make_case(tmp_path, 4, animals=600, genotyped=600, markers=800)
    values = np.linalg.svd(marker_design(case.dosage), compute_uv=False) ** 2
    expected, parameters = (
        (np.cumsum(values) < 0.98 * values.sum()).sum() + 1,
        case.parameters({}, "genotypes.apy=auto"),
    )
    assert len(Sources(parameters).gblup.core) == expected
    monkeypatch.setattr(apy_core, "EXACT_SPECTRUM", 0)
    assert len(Sources(parameters).gblup.core) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("remainders_known", [False, True])
def test_single_precision_products_fill_their_loadings_first(case, remainders_known):
    keys = model_keys("apy", case)
    g = Sources(case.parameters(keys)).single_step.genotyped.g
    if remainders_known:
        g.remainders()
    rough = g.in_single_precision()
    assert rough is not g
    assert_allclose(rough.multiply(np.eye(20)), Textbook(case, keys).g, atol=1e-5)
    assert_allclose(rough.solve(Textbook(case, keys).g), np.eye(20), atol=1e-4)
