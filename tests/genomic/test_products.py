"""Products with packed calls against dense algebra, on every path and over many tiles."""

import numpy as np
import pytest
from cases import seeds, write_plink
from genotype_files import random_dosages, settings
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import marker_design

from vcest.genomic import matrix
from vcest.genomic.products import cross, cross_permutes, design, recoding
from vcest.inputs.sources import Sources
from vcest.kernels.vectors import has_instructions


def genomic(folder, dosage):
    write_plink(folder / "chip.bed", [f"A{i}" for i in range(len(dosage))], dosage)
    return Sources(settings(folder / "chip.bed", max_duplicate_difference=0)).files.genomic


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(recoding, "TILE_INPUTS", 64)
    monkeypatch.setattr(recoding, "TILE_OUTPUTS", 64)
    monkeypatch.setattr(cross, "_ANIMALS_AT_ONCE", 24)
    monkeypatch.setattr(cross_permutes, "_MARKERS_AT_ONCE", 133)
    monkeypatch.setattr(design, "_MARKERS_A_TASK", 50)
    monkeypatch.setattr(design, "_LEAST_FOR_THREADS", 0)


@pytest.fixture(params=["portable", "avx2", "avx512f"])
def instructions(request, monkeypatch):
    """The kernels of a processor that has no more than these."""
    if request.param != "portable" and not has_instructions(request.param):
        pytest.skip(f"this processor has no {request.param}")
    if request.param != "avx512f":
        monkeypatch.setattr(design, "can_permute", lambda columns, dtype: False)
        monkeypatch.setattr(matrix, "can_permute_bytes", lambda: False)
    if request.param == "portable":
        monkeypatch.setattr(design, "can_shuffle", lambda: False)


@pytest.mark.parametrize("has_room", [True, False])
@examples(max_examples=8)
@given(seed=seeds, n=st.integers(3, 600), m=st.integers(40, 300), columns=st.integers(1, 19))
def test_both_precisions_over_many_tiles(folder, instructions, small_tiles, monkeypatch, has_room, seed, n, m, columns):
    monkeypatch.setattr(recoding, "has_room_for", lambda size: has_room)
    _, dosage = random_dosages(seed, n, m)
    z = marker_design(dosage)
    g = genomic(folder(), dosage)
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-60, 60, columns)
    effects = rng.normal(size=(z.shape[1], columns))
    values = rng.normal(size=(n, columns))
    for single, tolerance in [(False, 1e-12), (True, 1e-5)] * 2:
        assert_allclose(g.products.z_times(effects * units, single) / units, z @ effects, atol=tolerance)
        assert_allclose(g.products.zt_times(values * units, single) / units, z.T @ values, atol=tolerance)
    assert_allclose(g.build(), z @ z.T, atol=1e-12)
    assert g.mean() == pytest.approx((z @ z.T).mean(), abs=1e-12)
    assert_allclose(g.between(np.arange(n)[::-1], np.arange(n // 2)), z[::-1] @ z[: n // 2].T, atol=1e-12)


@pytest.mark.parametrize("columns", [1, 2, 3, 4, 5])
def test_each_small_number_of_columns(tmp_path, instructions, columns):
    _, dosage = random_dosages(columns, 150, 330)
    z = marker_design(dosage)
    products = genomic(tmp_path, dosage).products
    effects = np.random.default_rng(0).normal(size=(z.shape[1], columns))
    assert_allclose(products.z_times(effects), z @ effects, atol=1e-12)
    assert_allclose(products.z_times(effects, single=True), z @ effects, atol=1e-5)


def test_the_largest_sums_do_not_overflow(tmp_path, instructions):
    """Nearly all calls are one homozygote and all values the greatest, so every digit and byte is at its limit."""
    dosage = np.full((5, 33_000), 2.0)
    dosage[0] = 0
    dosage[1, ::2] = 1
    z = marker_design(dosage)
    g = genomic(tmp_path, dosage)
    for sign in (1, -1, 0):
        effects = np.full((33_000, 1), float(sign))
        assert_allclose(g.products.z_times(effects, single=True), z @ effects, atol=1e-4)
    assert_allclose(g.build(), z @ z.T, atol=1e-11)
