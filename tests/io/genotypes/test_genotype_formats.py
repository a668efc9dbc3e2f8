"""What holds for all formats."""

import hypothesis
import numpy as np
import pytest
from cases import seeds, write_plink
from genotype_files import make_g, random_dosages, settings, write_as
from numpy.testing import assert_allclose
from textbook import marker_design

from vcest import InputError
from vcest.inputs.sources import Sources


@pytest.mark.parametrize(
    ("form", "fractional"),
    [(form, False) for form in ("snp", "csv", "txt", "raw", "pgen", "vcf", "vcf.gz")]
    + [(form, True) for form in ("dos", "csv", "raw", "pgen", "vcf")],
)
def test_every_format_gives_the_same_g(tmp_path, form, fractional):
    ids, dosage = random_dosages(1, 9, 30)
    dosage = np.abs(dosage - 0.25 * (np.arange(30) % 3)) if fractional else dosage
    z, g = marker_design(dosage), Sources(settings(write_as(form, tmp_path, ids, dosage))).files.genomic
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


@pytest.mark.parametrize("form", ["csv", "raw", "vcf"])
@pytest.mark.parametrize("name", ["A3", "m3"])
def test_a_name_that_a_spreadsheet_would_run_is_refused(tmp_path, form, name):
    path = write_as(form, tmp_path, *random_dosages(1, 5, 8))
    path.write_text(path.read_text().replace(name, "=1+1"))
    with pytest.raises(InputError, match=r"would run =1\+1 as a formula"):
        make_g(path)


@pytest.mark.parametrize("form", ["snp", "csv", "raw", "pgen", "vcf"])
@hypothesis.settings(max_examples=4)
@hypothesis.given(seeds)
def test_g_depends_on_no_order_and_on_no_counted_allele(folder, form, seed):
    rng = np.random.default_rng(seed)
    ids, dosage = random_dosages(seed, 9, 30)
    lines = rng.permutation(9)
    recounted = np.where(rng.random(30) < 0.5, dosage, 2 - dosage)[np.ix_(lines, rng.permutation(30))]
    g = make_g(write_as(form, folder(), ids, dosage))
    shuffled = make_g(write_as(form, folder(), [ids[line] for line in lines], recounted))
    assert_allclose(shuffled, g[np.ix_(lines, lines)], atol=1e-12)
