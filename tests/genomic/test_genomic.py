import gzip

import numpy as np
import pgenlib
import pytest
from cases import make_case, seeds, write_plink
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import marker_design, tabular_a, tuned

from vcest import InputError, load_parameters, run_blup, run_make_g
from vcest.inputs.sources import Sources
from vcest.io.matrices import read_matrix


def random_dosages(seed, n, m, missing=0.02):
    rng = np.random.default_rng(seed)
    dosage = np.where(rng.random((n, m)) < missing, np.nan, rng.binomial(2, rng.uniform(0.2, 0.8, m), (n, m)))
    dosage[:2] = [[0], [2]]
    return [f"A{i}" for i in range(n)], dosage


def settings(path, **keys):
    return load_parameters({"genotypes": {"file": path, "min_call_rate": 0} | keys})


def make_g(path, **keys):
    return run_make_g(settings(path, **keys)).matrices["G"].values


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
    z, g = marker_design(dosage, method), Sources(settings(path, method=method)).genomic
    rows, columns, v = (
        rng.permutation(n)[: 1 + n // 2],
        rng.permutation(n)[: 1 + n // 3],
        rng.normal(size=(n, 1 + seed % 7)),
    )
    assert_allclose(g.build(), z @ z.T, atol=1e-11)
    assert_allclose(g.between(rows, columns), z[rows] @ z[columns].T, atol=1e-11)
    assert_allclose(g.diagonal(), (z**2).sum(1), atol=1e-11)
    assert_allclose(g.products.to_markers(v), z.T @ v, atol=1e-11)
    assert_allclose(g.multiply(v), z @ z.T @ v, atol=1e-10)


def cells(row, missing="NA"):
    return [missing if np.isnan(value) else f"{value:g}" for value in row]


def write_as(form, folder, ids, dosage):
    names, path = [f"m{k}" for k in range(dosage.shape[1])], folder / f"chip.{form}"
    if form == "pgen":
        with pgenlib.PgenWriter(bytes(path), len(ids), len(names), False, dosage_present=True) as writer:
            for column in np.nan_to_num(dosage, nan=-9).T:
                writer.append_dosages(np.ascontiguousarray(column))
        path.with_suffix(".psam").write_text("#IID\n" + "\n".join(ids))
        path.with_suffix(".pvar").write_text(
            "##x\n#CHROM POS ID REF ALT\n" + "".join(f"1 {k + 1} {name} C A\n" for k, name in enumerate(names))
        )
        return path
    if form.startswith("vcf"):
        whole, calls = not (dosage % 1 > 0).any(), {"0": "0/0", "1": "1|0", "2": "1/1", ".": "./."}
        lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
        lines += [
            '##FORMAT=<ID=DS,Number=1,Type=Float,Description="">',
            "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]),
        ]
        for k, column in enumerate(dosage.T):
            values = [calls[cell] if whole else cell for cell in cells(column, ".")]
            lines.append("\t".join([f"1\t{k + 1}\tm{k}\tC\tA\t.\t.\t.", "GT" if whole else "DS", *values]))
    else:
        lines = {
            "snp": [f"{name:6} {''.join(cells(row, '5'))}" for name, row in zip(ids, dosage)],
            "dos": [
                f"{name} {''.join(f'{x:4.2f}' for x in np.nan_to_num(row, nan=5))}" for name, row in zip(ids, dosage)
            ],
            "csv": [",".join(["id", *names]), *(",".join([name, *cells(row)]) for name, row in zip(ids, dosage))],
            "txt": [" ".join([name, *cells(row)]) for name, row in zip(ids, dosage)],
            "raw": [
                " ".join(["FID IID PAT MAT SEX PHENOTYPE", *(f"{name}_A" for name in names)]),
                *(" ".join([f"F {name} 0 0 0 -9", *cells(row)]) for name, row in zip(ids, dosage)),
            ],
        }[form]
    content = "\n".join([*lines, ""]).encode()
    path.write_bytes(gzip.compress(content) if form.endswith("gz") else content)
    return path


@pytest.mark.parametrize(
    ("form", "fractional"),
    [(form, False) for form in ("snp", "csv", "txt", "raw", "pgen", "vcf", "vcf.gz")]
    + [(form, True) for form in ("dos", "csv", "raw", "pgen", "vcf")],
)
def test_every_format_gives_the_same_g(tmp_path, form, fractional):
    ids, dosage = random_dosages(1, 9, 30)
    dosage = np.abs(dosage - 0.25 * (np.arange(30) % 3)) if fractional else dosage
    z, g = marker_design(dosage), Sources(settings(write_as(form, tmp_path, ids, dosage))).genomic
    assert g.ids.to_pylist() == ids
    for found in (g.build(), g.multiply(np.eye(9))):
        assert_allclose(found, z @ z.T, atol=1e-12)
    assert_allclose(g.diagonal(), (z**2).sum(1))


@pytest.mark.parametrize("form", ["snp", "csv", "raw"])
def test_a_code_outside_0_to_2_is_refused_by_animal_and_marker(tmp_path, form):
    ids, dosage = random_dosages(1, 9, 30)
    dosage[4, 6] = 3
    with pytest.raises(InputError, match=r"line [56]: animal A4 has '?3'? at marker (7|m6)"):
        make_g(write_as(form, tmp_path, ids, dosage))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("bed", "It is truncated"),
        ("snp", "animal A8 has 25 genotypes and the others 30"),
        ("csv", "line 10"),
        ("pgen", "it is truncated"),
    ],
)
def test_a_truncated_file_is_refused(tmp_path, form, message):
    ids, dosage = random_dosages(1, 9, 30)
    write_plink(tmp_path / "chip.bed", ids, dosage)
    path = tmp_path / "chip.bed" if form == "bed" else write_as(form, tmp_path, ids, dosage)
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(InputError, match=message):
        make_g(path)


def test_quality_control_reports_and_removes_only_as_asked(tmp_path):
    case = make_case(tmp_path, 1, animals=60, genotyped=60, markers=600)
    dosage, ids = case.dosage.copy(), [case.ids[i] for i in case.genotyped]
    childless = [
        row for row, animal in enumerate(case.genotyped) if animal not in case.parent and case.parent[animal].min() >= 0
    ]
    twin, stranger, poor = childless[:3]
    dosage[twin], dosage[stranger] = dosage[0], np.random.default_rng(0).integers(3, size=600)
    dosage[poor, 100:], dosage[:, 0], dosage[20:, 1], dosage[:, 2] = np.nan, 2, np.nan, np.arange(60) == 5
    write_plink(tmp_path / "chip.bed", ids, dosage)
    keys = {"genotypes": {"file": "chip.bed", "min_call_rate": 0.8}}
    result = run_make_g(case.parameters(keys))
    found = {(row.id, row.check, row.action) for row in result.tables["genotype_qc"].itertuples()}
    assert {("m0", "monomorphic", "removed"), ("m1", "call_rate", "removed"), ("m2", "maf", "removed")} < found
    assert {
        (ids[poor], "call_rate", "removed"),
        (ids[twin], "duplicate", "kept"),
        (ids[stranger], "sire_conflict", "kept"),
    } < found
    assert {name for name, check, _ in found if "conflict" in check} <= {ids[twin], ids[stranger]}
    cleaned = run_make_g(case.parameters(keys, "genotypes.remove=[conflicts, duplicates]"))
    assert set(ids) - set(cleaned.matrices["G"].ids.to_pylist()) == {ids[twin], ids[stranger], ids[poor]}
    assert len(result.matrices["G"].ids) == 59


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
