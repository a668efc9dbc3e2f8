"""G, its products and its relatives, against dense algebra."""

import numpy as np
import pytest
from cases import seeds, write_plink
from genotype_files import make_g, random_dosages, settings
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import marker_design, tabular_a, tuned

from vcest import InputError, run_blup, run_make_g
from vcest.inputs.sources import Sources
from vcest.io.matrices.reading import read_matrix


@given(
    seed=seeds,
    n=st.integers(3, 150),
    m=st.integers(12, 2500),
    missing=st.sampled_from([0, 0.02, 0.2]),
    method=st.sampled_from(["vanraden1", "vanraden2"]),
)
def test_g_and_its_products_match_the_dense_formula(folder, seed, n, m, missing, method):
    path, rng = folder() / "chip.bed", np.random.default_rng(seed)
    ids, dosage = random_dosages(seed, n, m, missing)
    write_plink(path, ids, dosage)
    z, g = marker_design(dosage, method), Sources(settings(path, method=method)).files.genomic
    rows, columns, v = (
        rng.permutation(n)[: 1 + n // 2],
        rng.permutation(n)[: 1 + n // 3],
        rng.normal(size=(n, 1 + seed % 7)),
    )
    assert_allclose(g.build(), z @ z.T, atol=1e-11)
    assert_allclose(g.between(rows, columns), z[rows] @ z[columns].T, atol=1e-11)
    assert_allclose(g.diagonal(), (z**2).sum(1), atol=1e-11)
    assert_allclose(g.products.zt_times(v), z.T @ v, atol=1e-11)
    assert_allclose(g.multiply(v), z @ z.T @ v, atol=1e-10)


def test_frequencies_and_weights_from_files(tmp_path):
    ids, dosage = random_dosages(2, 9, 12)
    write_plink(tmp_path / "chip.bed", ids, dosage)
    p, w = np.linspace(0.2, 0.7, 12), np.arange(12.0)
    (tmp_path / "p.txt").write_text("marker p\n" + "".join(f"m{k} {p[k]}\n" for k in range(11, -1, -1)))
    np.savetxt(tmp_path / "w.txt", w)
    z = np.nan_to_num(dosage - 2 * p)
    assert_allclose(
        make_g(tmp_path / "chip.bed", frequencies=tmp_path / "p.txt", weights=tmp_path / "w.txt"),
        z * w @ z.T / (2 * p @ (1 - p)),
    )
    (tmp_path / "p.txt").write_text("m0 0.5\n")
    with pytest.raises(InputError, match="no frequency for 11 markers: m1"):
        make_g(tmp_path / "chip.bed", frequencies=tmp_path / "p.txt")


@pytest.mark.parametrize("tune", ["means", "shift", "fst", "none"])
def test_the_relatives_of_g(case, tune):
    result = run_make_g(case.parameters({}, f"genotypes.tune={tune}"), save=["Gblend", "Ginv", "A22", "Hinv"])
    a, z, chosen = tabular_a(case.parent), marker_design(case.dosage), np.ix_(case.genotyped, case.genotyped)
    g, inverse = tuned(z @ z.T, a[chosen], tune), np.linalg.inv(a)
    inverse[chosen] += np.linalg.inv(g) - np.linalg.inv(a[chosen])
    for name, expected in {"G": z @ z.T, "Gblend": g, "Ginv": np.linalg.inv(g), "A22": a[chosen]}.items():
        assert_allclose(result.matrices[name].values, expected, atol=1e-9)
    order = [result.matrices["Hinv"].ids.to_pylist().index(name) for name in case.ids]
    assert_allclose(result.matrices["Hinv"].dense()[np.ix_(order, order)], inverse, atol=1e-9)


@pytest.mark.parametrize(
    ("form", "name", "precision"), [("text", "G.txt", 0), ("npy", "G.npy", 0), ("gcta", "G.grm.bin", 1e-7)]
)
def test_a_written_g_reads_back_and_serves_as_genotypes(case, form, name, precision):
    made = run_make_g(case.parameters({}), matrix_format=form)
    made.write(case.folder / "out")
    read = read_matrix(case.folder / "out" / name)
    assert read.ids == made.matrices["G"].ids
    assert_allclose(read.dense(), made.matrices["G"].values, rtol=precision)
    keys = {
        "traits": "a",
        "random": {"g": {"terms": "animal", "relationship": "single_step", "covariance": 1}},
        "residual": 1,
    }
    ready, calls = (
        run_blup(case.parameters(keys, *more)).tables["solutions"].solution
        for more in ([f"genotypes={{matrix: out/{name}}}"], [])
    )
    assert_allclose(ready, calls, atol=1e-5)


def test_a_centred_g_has_no_inverse(case):
    with pytest.raises(InputError, match=r"G has no inverse.*--save Gblend"):
        run_make_g(case.parameters({}), save=["Ginv"])
